// Two clients from npm, unchanged, against the protocol buffers ports of three nodes.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import Basho from "basho-riak-client";
import NoRiak from "no-riak";
import { eventually, startCluster } from "../../console/browser-tests/support.js";

const EPOCH = 1_700_000_000;
const LARGE = Buffer.alloc(500_000, "a large value ");
// More than a page.
const KEYS = Array.from({ length: 1100 }, (_, n) => `k${String(n).padStart(4, "0")}`);

const portsOf = (cluster) => cluster.processes.flatMap(({ pb }) => pb ?? []);

/** Copies a stored chunk to a key of the short form, lists it, and expects its result. */
async function assertManifestFires(cluster, { get, put }) {
  await cluster.run("substream", "add", "doubled", "--jq", ".n * 2");
  await cluster.send({ epoch: EPOCH, type: "manual", n: 21 });
  const entry = String(await get("epochs", `${EPOCH}-1`));
  const key = `${EPOCH}:1:manual::0`;
  await put("events", key, await get("events", `${EPOCH}:${entry}`));
  assert.equal(await get("substream-doubled", key), undefined);
  await put("epochs", `${EPOCH}-1`, Buffer.from("manual::0"));
  await eventually("a companion has stored its result", () => get("substream-doubled", key));
  const read = await cluster.run("read", "--substream=doubled", "--fallback=wait");
  assert.equal(read.stdout, "42\n42\n");
}

async function inBatches(keys, put) {
  for (let start = 0; start < keys.length; start += 20)
    await Promise.all(keys.slice(start, start + 20).map(put));
}

test("basho-riak-client", async (t) => {
  const cluster = await startCluster(t);
  const client = await new Promise((resolve, reject) => {
    new Basho.Client(portsOf(cluster), (error, it) => (error ? reject(error) : resolve(it)));
  });
  t.after(() => new Promise((resolve) => client.stop(resolve)));
  const ask = (method, ...options) => promisify(client[method]).call(client, ...options);
  const get = async (bucket, key) => (await ask("fetchValue", { bucket, key })).values[0]?.value;
  const put = (bucket, key, value) => ask("storeValue", { bucket, key, value });

  assert.equal(await ask("ping"), true);
  assert.match((await ask("fetchServerInfo")).server_version, /^\d+\.\d+\.\d+$/);

  const object = new Basho.Commands.KV.RiakObject().setValue({ n: 1 });
  object.setContentType("application/json").addToIndex("age_int", 7, 8);
  object.setUserMeta([{ key: "Colour", value: "red" }]);
  const named = { bucket: "b", key: "a+b c" };
  const stored = await ask("storeValue", { ...named, value: object, returnBody: true, w: 3 });
  const fetched = await ask("fetchValue", { ...named, convertToJs: true });
  const [value] = fetched.values;
  assert.deepEqual([value.value, value.getIndex("age_int")], [{ n: 1 }, [7, 8]]);
  assert.deepEqual(value.getUserMeta(), [{ key: "Colour", value: "red" }]);
  assert.deepEqual(fetched.vclock, stored.vclock);
  assert.ok((await ask("fetchValue", { ...named, ifModified: fetched.vclock })).isUnchanged);
  await assert.rejects(
    ask("storeValue", { ...named, value: "x", ifNoneMatch: true }),
    /match_found/,
  );
  await ask("deleteValue", named);
  assert.ok((await ask("fetchValue", named)).isNotFound);
  const { generatedKey } = await ask("storeValue", { bucket: "b", value: LARGE });
  assert.ok(LARGE.equals(await get("b", generatedKey)));

  await ask("storeBucketProps", { bucket: "b", w: 1, notFoundOk: false });
  const props = await ask("fetchBucketProps", { bucket: "b" });
  assert.deepEqual([props.nVal, props.w, props.notFoundOk, props.allowMult], [3, 1, false, false]);
  await assert.rejects(ask("storeBucketProps", { bucket: "b", allowMult: true }), /no siblings/);
  await ask("resetBucketProps", { bucket: "b" });
  assert.equal((await ask("fetchBucketProps", { bucket: "b" })).notFoundOk, true);

  await inBatches(KEYS, (key) => put("many", key, "x"));
  const whole = { stream: false };
  assert.deepEqual((await ask("listKeys", { bucket: "many", ...whole })).keys, KEYS);
  assert.ok((await ask("listBuckets", whole)).buckets.includes("many"));
  const range = { bucket: "many", indexName: "$key", rangeStart: "k0010", rangeEnd: "k0014" };
  const page = (more) =>
    ask("secondaryIndexQuery", { ...range, stream: false, maxResults: 3, ...more });
  const first = await page();
  const second = await page({ continuation: first.continuation });
  const found = [...first.values, ...second.values].map(({ objectKey }) => objectKey);
  assert.deepEqual(found, KEYS.slice(10, 15));

  const { preflist } = await ask("fetchPreflist", named);
  assert.deepEqual(preflist.map(({ node }) => node).sort(), ["node-1", "node-2", "node-3"]);
  await assertManifestFires(cluster, { get, put });
});

test("no-riak", async (t) => {
  const cluster = await startCluster(t);
  const client = new NoRiak.Client({ connectionString: portsOf(cluster).join(",") });
  t.after(() => client.end());
  const get = async (bucket, key) => (await client.get({ bucket, key }))?.content[0].value;
  const put = (bucket, key, value) => client.put({ bucket, key, content: { value } });

  await client.ping();
  assert.match((await client.getServerInfo()).node, /^node-\d$/);

  await put("b", "json", { n: 1 });
  assert.deepEqual(await get("b", "json"), { n: 1 });
  const { vclock } = await client.get({ bucket: "b", key: "json" });
  const swap = () =>
    client.put({
      bucket: "b",
      key: "json",
      vclock,
      if_not_modified: true,
      content: { value: LARGE },
    });
  await swap();
  await assert.rejects(swap(), /modified/);
  assert.ok(LARGE.equals(await get("b", "json")));
  await client.del({ bucket: "b", key: "json" });
  assert.equal(await get("b", "json"), undefined);

  await client.setBucket({ bucket: "b", props: { r: "all" } });
  assert.equal((await client.getBucket({ bucket: "b" })).props.r, "all");
  await client.resetBucket({ bucket: "b" });
  assert.equal((await client.getBucket({ bucket: "b" })).props.r, "quorum");

  await inBatches(KEYS, (key) => put("many", key, "x"));
  assert.deepEqual(await client.listKeys({ bucket: "many" }), KEYS);
  assert.ok((await client.listBuckets()).includes("many"));
  const range = { bucket: "many", index: "$key", qtype: 1, range_min: "k0005", range_max: "l" };
  const first = await client.index({ ...range, max_results: 1050 });
  const second = await client.index({ ...range, continuation: first.continuation });
  assert.deepEqual([...first.results, ...second.results], KEYS.slice(5));

  await assertManifestFires(cluster, { get, put });
});

test("both start TLS, and sign in with a token", async (t) => {
  const dir = mkdtempSync(join(tmpdir(), "epochring-"));
  const [key, cert, tokens] = ["key", "cert", "tokens"].map((name) => join(dir, name));
  const request = `req -x509 -newkey rsa:2048 -noenc -subj /CN=node -addext basicConstraints=CA:false
    -addext subjectAltName=IP:127.0.0.1,DNS:localhost`;
  const files = ["-keyout", key, "-out", cert];
  execFileSync("openssl", [...request.split(/\s+/), ...files], { stdio: "ignore" });
  const auth = { user: "anyone", password: "a-token-for-reading" };
  writeFileSync(tokens, `reader read ${auth.password}`);
  const flags = [`--tls-key=${key}`, `--tls-cert=${cert}`, `--tls-ca=${cert}`];
  const cluster = await startCluster(t, "--nodes=1", `--tokens-file=${tokens}`, ...flags);
  t.after(() => rmSync(dir, { recursive: true }));
  const [[address], ca] = [portsOf(cluster), readFileSync(cert)];

  const noRiak = new NoRiak.Client({ connectionString: address, auth, tls: { ca } });
  t.after(() => noRiak.end());
  assert.equal((await noRiak.get({ bucket: "b", key: "k" }))?.content, undefined);
  const write = noRiak.put({ bucket: "b", key: "k", content: { value: "v" } });
  await assert.rejects(write, /needs the role admin/);

  const [remoteAddress, remotePort] = address.split(":");
  const nodes = [new Basho.Node({ remoteAddress, remotePort, auth: { ...auth, ca: [ca] } })];
  const basho = await new Promise((resolve, reject) => {
    new Basho.Client(new Basho.Cluster({ nodes }), (error, it) =>
      error ? reject(error) : resolve(it),
    );
  });
  t.after(() => new Promise((resolve) => basho.stop(resolve)));
  assert.ok((await promisify(basho.fetchValue).call(basho, { bucket: "b", key: "k" })).isNotFound);
});
