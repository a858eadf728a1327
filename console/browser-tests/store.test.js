import { randomUUID } from "node:crypto";
import { test } from "node:test";

import { colouredPixels, eventually, openPage, startCluster } from "./support.js";

const STORE = process.env.EPOCHRING_TEST_STORE;
const skip = !STORE && "needs EPOCHRING_TEST_STORE; see scripts/with-ceph.sh";

test("the pages show a store that is not a ring", { skip }, async (t) => {
  const address = STORE.replace(/\/?(\?|$)/, `/test-${randomUUID()}$1`);
  const page = await openPage(t, await startCluster(t, "--demo", `--store=${address}`));
  await page.visit("");
  await page.sees("keeps 10d");
  const chart = page.locator(".card:has(.legend) .chart").first();
  await eventually("a graph has a line", async () => (await colouredPixels(chart)) > 100);
  await page.inspect("store-overview");
  await page.visit("ring");
  await page.sees("It deletes what has expired.");
  await page.inspect("store");
});
