// A real cluster and a real Chromium. EPOCHRING_BINARY and CHROMIUM name other programs than the
// debug build and the one on the PATH. With EPOCHRING_SCREENSHOTS, pictures go to that folder.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import http from "node:http";
import https from "node:https";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

const BINARY =
  process.env.EPOCHRING_BINARY ??
  fileURLToPath(new URL("../../target/debug/epochring", import.meta.url));
const TIMEOUT_MS = 60_000;
const KEYS = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => name.startsWith("AWS_")),
);

export const MARKUP = `<img src=x onerror="document.title='owned'"><script>document.title='owned'</script>`;

export const LOOKS = {
  light: {},
  dark: { colorScheme: "dark" },
  narrow: { viewport: { width: 375, height: 740 } },
};

export async function eventually(what, check) {
  for (const deadline = Date.now() + TIMEOUT_MS; Date.now() < deadline; await sleep(50)) {
    const found = await check();
    if (found) return found;
  }
  assert.fail(`gave up waiting until ${what}`);
}

const STORE = process.env.EPOCHRING_TEST_STORE;
export const NO_STORE = !STORE && "needs EPOCHRING_TEST_STORE; see scripts/with-ceph.sh";

export const newStoreFlag = () =>
  `--store=${STORE.replace(/\/?(\?|$)/, `/test-${randomUUID()}$1`)}`;

async function tlsFlags(t) {
  const dir = await mkdtemp(join(tmpdir(), "epochring-"));
  t.after(() => rm(dir, { recursive: true }));
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2 -subj /CN=test
    -addext basicConstraints=CA:false -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert`;
  await promisify(execFile)("openssl", request.split(/\s+/), { cwd: dir });
  return [`--tls-cert=${dir}/cert`, `--tls-key=${dir}/key`, `--tls-ca=${dir}/cert`];
}

/**
 * Runs a test on a ring, on a ring over TLS, and on S3. It is given a function that starts the
 * cluster with some flags, and the number of nodes where there are any.
 */
export function everywhere(name, run) {
  const ring = (nodes) => `--nodes=${nodes}`;
  const setups = {
    "on a ring": [async (_, nodes) => [ring(nodes)]],
    "over TLS": [async (t, nodes) => [ring(nodes), ...(await tlsFlags(t))]],
    "on S3": [async () => [newStoreFlag()], NO_STORE],
  };
  describe(name, { concurrency: true }, () => {
    for (const [setup, [flagsOf, skip]] of Object.entries(setups)) {
      const start =
        (t) =>
        async (flags = [], nodes = 1) =>
          startCluster(t, ...(await flagsOf(t, nodes)), ...flags);
      test(setup, { skip }, (t) => run(t, start(t)));
    }
  });
}

/** Ends with the test. */
export async function startCluster(test, ...flags) {
  const dir = await mkdtemp(join(tmpdir(), "epochring-"));
  const fixed = [
    "up",
    "--free-ports",
    "--stop-with-stdin",
    "--no-restart",
    "--log=error",
    "--dir",
    dir,
  ];
  const up = spawn(BINARY, [...fixed, ...flags], {
    stdio: ["pipe", "ignore", "inherit"],
    env: KEYS,
  });
  const ended = once(up, "exit");
  test.after(async () => {
    up.stdin.end();
    await ended;
    await rm(dir, { recursive: true });
  });
  const path = join(dir, "cluster.json");
  await eventually("the cluster is up", () => existsSync(path));
  const file = JSON.parse(await readFile(path, "utf8"));
  const authority = flags.find((flag) => flag.startsWith("--tls-ca="))?.split("=")[1];
  const ca = authority && (await readFile(authority));
  const env = {
    ...KEYS,
    EPOCHRING_CLUSTER: file.cluster,
    ...(ca && { EPOCHRING_TLS_CA: authority }),
  };
  const pidsOf = (role) => file.processes.filter((its) => its.role === role).map(({ pid }) => pid);
  return {
    ...file,
    pidsOf,
    run: (...words) => promisify(execFile)(BINARY, words, { env }),
    async send(...events) {
      const lines = events.map((event) =>
        typeof event === "string" ? event : JSON.stringify(event),
      );
      const request = (ca ? https : http).request(`${file.ingest}/v1/events?ack=stored`, {
        method: "POST",
        ca,
      });
      const [response] = await once(request.end(lines.join("\n")), "response");
      assert.equal(response.resume().statusCode, 200);
    },
    kill: (role, at = -1) => process.kill(pidsOf(role).at(at), "SIGKILL"),
  };
}

/** The test fails if a script throws, the page's policy is breached, or anything is fetched from elsewhere. */
export async function openPage(test, cluster, options = {}) {
  const onPath = process.env.PATH.split(delimiter).map((dir) => join(dir, "chromium"));
  const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
  const browser = await chromium.launch({
    executablePath,
    args: ["--disable-gpu", "--disable-quic"],
  });
  test.after(() => browser.close());
  const viewport = { width: 1280, height: 860 };
  return openTab(
    await browser.newContext({ viewport, ignoreHTTPSErrors: true, ...options }),
    cluster,
  );
}

/** Another tab of the same browser. */
export async function openTab(context, cluster) {
  const page = await context.newPage();
  const faults = [];
  page.setDefaultTimeout(TIMEOUT_MS);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on(
    "console",
    (message) => message.text().includes("Content Security") && faults.push(message.text()),
  );
  page.on(
    "request",
    (request) => request.url().startsWith(cluster.console) || faults.push(request.url()),
  );
  page.on("dialog", (dialog) => dialog.accept());
  return Object.assign(page, {
    visit: (path) => page.goto(`${cluster.console}/#/${path}`),
    /** The parameters of its link. */
    params: () => new URLSearchParams(page.url().split("?")[1]),
    clicks: (name) => page.getByRole("button", { name, exact: true }).click(),
    lacks: (text) => page.getByText(text).first().waitFor({ state: "detached" }),
    async downloads(name) {
      const [download] = await Promise.all([page.waitForEvent("download"), this.clicks(name)]);
      return readFile(await download.path(), "utf8");
    },
    sees: (text) => page.getByText(text).first().waitFor(),
    /** Checks what must hold of every page, and takes its picture. */
    async inspect(name) {
      assert.deepEqual(faults, [], name);
      assert.equal(
        await page.locator("main :is(img, script)").count(),
        0,
        `${name} has markup from an event`,
      );
      assert.notEqual(await page.title(), "owned");
      assert.ok(
        await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth),
        `${name} is too wide`,
      );
      const unnamed = await page.$$eval(
        "input, select, textarea",
        (all) => all.filter((its) => !its.labels.length && !its.ariaLabel).length,
      );
      assert.equal(unnamed, 0, `${name} has a control with no label`);
      const folder = process.env.EPOCHRING_SCREENSHOTS;
      if (folder)
        await page.screenshot({
          path: join(folder, `${name}.png`),
          fullPage: !name.includes("events"),
        });
    },
  });
}

/** How many pixels of a chart have a line's colour, which its grey axes and grid do not. */
export function colouredPixels(chart) {
  return chart.evaluate((element) => {
    const canvas = element.querySelector("canvas");
    if (!canvas?.width) return 0;
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return data.filter(
      (alpha, at) => at % 4 === 3 && alpha > 200 && Math.abs(data[at - 3] - data[at - 1]) > 90,
    ).length;
  });
}
