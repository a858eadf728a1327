// A real cluster and a real Chromium. EPOCHRING_BINARY and CHROMIUM name other programs than the
// debug build and the one on the PATH. With EPOCHRING_SCREENSHOTS, pictures go to that folder.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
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
  return {
    ...file,
    run: (...words) =>
      promisify(execFile)(BINARY, words, { env: { EPOCHRING_CLUSTER: file.cluster } }),
    async send(...events) {
      const body = events
        .map((event) => (typeof event === "string" ? event : JSON.stringify(event)))
        .join("\n");
      assert.ok((await fetch(`${file.ingest}/v1/events?ack=stored`, { method: "POST", body })).ok);
    },
    kill: (role) =>
      process.kill(file.processes.findLast((its) => its.role === role).pid, "SIGKILL"),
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
  const page = await browser.newPage({ viewport: { width: 1280, height: 860 }, ...options });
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
