import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";

import { eventually, everywhere, openPage, openTab, startCluster } from "./support.js";

const token = (role) => `a-token-for-the-role-${role}`;
const lines = (...roles) => roles.map((role) => `the-${role} ${role} ${token(role)}\n`).join("");

everywhere("the console asks for a token, and keeps to its role", async (t, start) => {
  const dir = await mkdtemp(join(tmpdir(), "epochring-"));
  const file = join(dir, "tokens");
  await writeFile(file, lines("send", "read", "develop"));
  const cluster = await start(["--demo", `--tokens-file=${file}`]);
  const page = await openPage(t, cluster);
  t.after(() => rm(dir, { recursive: true }));
  const signIn = async (role, tab = page) => {
    await tab.getByLabel("Token").fill(token(role));
    await tab.getByRole("button", { name: "Sign in" }).click();
  };
  await page.visit("substreams/errors");
  await signIn("nobody");
  await page.sees("The token is not known here");
  await page.inspect("sign-in");
  await signIn("send");
  await page.sees("needs the role read");

  await signIn("read");
  const pages = {
    "substreams/errors": "events gave",
    substreams: "version 1",
    events: "generated",
    graphs: "per 1s",
    "graphs/errors": "per 1s",
    alerts: "No alerts yet",
    "new-graph": "has the role develop",
    "": "The books",
  };
  const changes = page.locator("main :is(button, .button)", {
    hasText: /Remove|Save|Create|New |Make|Graph /,
  });
  for (const [path, text] of Object.entries(pages)) {
    await page.visit(path);
    await page.sees(text);
    assert.deepEqual(await changes.allTextContents(), [], path);
  }
  await page.reload();
  await page.locator(".chart").first().waitFor();
  await page.inspect("signed-in");
  assert.deepEqual(await page.context().cookies(), []);

  const other = await openTab(page.context(), cluster);
  await other.visit("events?from=1h");
  await signIn("read", other);
  await other.sees("generated");
  await page.clicks("Sign out");
  await other.lacks("generated");
  await other.reload();
  await other.getByLabel("Token").waitFor();
  await page.reload();
  await signIn("develop");
  await page.visit("graphs/errors");
  await page.getByRole("button", { name: "Remove" }).waitFor();
  await writeFile(file, lines("read"));
  await page.getByLabel("Token").waitFor();
});

test("another site's page can do nothing to a cluster without tokens", async (t) => {
  const cluster = await startCluster(t, "--nodes=1");
  const stored = `${cluster.cluster}/buckets/b/keys/page`;
  const body = "<script>document.title = 'owned'</script>";
  await fetch(stored, { method: "PUT", headers: { "content-type": "text/html" }, body });
  const site = createServer((_, response) => response.end("a site")).listen(0, "127.0.0.1");
  await once(site, "listening");
  t.after(() => site.close().closeAllConnections());

  const page = await openPage(t, cluster);
  await page.goto(stored);
  assert.notEqual(await page.title(), "owned");
  await page.goto(`http://127.0.0.1:${site.address().port}`);
  const targets = [
    `${cluster.ingest}/v1/events?ack=stored`,
    `http://${cluster.udp}/`,
    `${cluster.cluster}/buckets/b/keys/other`,
  ];
  await page.evaluate((urls) => {
    const request = { method: "POST", mode: "no-cors", body: '\n{"from":"a site"}\n' };
    return Promise.allSettled(urls.map((url) => fetch(url, request)));
  }, targets);
  const status = async () => (await fetch(`${cluster.ingest}/v1/status`)).json();
  await eventually("its post has reached the TCP port", async () =>
    JSON.stringify(await status()).includes("wrong_protocol"),
  );
  assert.equal((await status()).books.received, 0);
  assert.equal((await fetch(targets[2])).status, 404);
});
