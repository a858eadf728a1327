import { test } from "node:test";

import {
  NO_STORE,
  colouredPixels,
  eventually,
  newStoreFlag,
  openPage,
  startCluster,
} from "./support.js";

test("the pages show a store that is not a ring", { skip: NO_STORE }, async (t) => {
  const page = await openPage(t, await startCluster(t, "--demo", newStoreFlag()));
  await page.visit("");
  await page.sees("keeps 10d");
  const chart = page.locator(".card:has(.legend) .chart").first();
  await eventually("a graph has a line", async () => (await colouredPixels(chart)) > 100);
  await page.inspect("store-overview");
  await page.visit("ring");
  await page.sees("It deletes what has expired.");
  await page.inspect("store");
});
