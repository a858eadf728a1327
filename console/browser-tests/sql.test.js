import assert from "node:assert/strict";
import { test } from "node:test";

import {
  LOOKS,
  MARKUP,
  colouredPixels,
  eventually,
  everywhere,
  openPage,
  startCluster,
} from "./support.js";

test("a query is answered with rows and a chart, and a mistake with its place", async (t) => {
  const cluster = await startCluster(t, "--nodes=1");
  const event = (n) => ({ epoch: 1_700_000_000 + n * 7, [MARKUP]: MARKUP, page: `/${n % 3}`, n });
  await cluster.send(...Array.from({ length: 90 }, (_, n) => event(n)), '{"id":9007199254740993}');
  for (const [look, options] of Object.entries(LOOKS)) {
    const page = await openPage(t, cluster, options);
    const ask = async (query) => {
      await page.getByLabel("Query").fill(query);
      await page.getByLabel("Query").press("Control+Enter");
    };
    await page.visit("sql");
    await page.getByRole("link", { name: "The fields" }).click();
    await page.sees(MARKUP);
    await page.inspect(`${look}-sql-fields`);

    await ask(
      "SELECT date_trunc('minute', _time), page, sum(n) FROM events WHERE n >= 0 GROUP BY 1, 2",
    );
    await page.sees("33 rows");
    await eventually(
      "it has lines",
      async () => (await colouredPixels(page.locator(".chart"))) > 100,
    );
    await page.inspect(`${look}-sql-lines`);

    await ask("SELECT page, sum(n) AS total FROM events WHERE n >= 0 GROUP BY 1 ORDER BY 2 DESC");
    await page.sees("1,365");
    assert.equal(await page.locator(".bars rect").count(), 3);
    await page.inspect(`${look}-sql-bars`);

    await ask("SELECT * FROM events ORDER BY id LIMIT 5");
    await page.sees("9007199254740993");
    await page.inspect(`${look}-sql-rows`);

    await ask("SELECT n,\n  paeg FROM events");
    await page.sees("did you mean page?");
    await page.sees("Line 2, column 3");
    await page.inspect(`${look}-sql-mistake`);
    await page.close();
  }
});

everywhere("every row can be reached, and a chart says no more than its rows", async (t, start) => {
  const cluster = await start();
  // Three hours from 2024-01-02 00:00 UTC on, and two more after 59 without events.
  const hours = [0, 1, 2, 62, 63].map((hour) => 1_704_153_600 + 3600 * hour);
  const event = (n) => ({ epoch: hours[n % 5], n, status: n % 4 ? 200 : 404, text: "=1+1" });
  await cluster.send(...Array.from({ length: 5200 }, (_, n) => event(n)));
  const page = await openPage(t, cluster, { timezoneId: "America/New_York" });
  const ask = (query) => page.visit(`sql?q=${encodeURIComponent(query)}`);
  /** What the chart says at its last time, and at each step back from there. */
  const tips = async (count) => {
    const all = [];
    while (all.length < count) {
      await page.locator(".chart").press("ArrowLeft");
      all.push((await page.locator(".tip").innerText()).replace(/\s+/g, " "));
    }
    return all;
  };

  await ask("SELECT n, text FROM events ORDER BY n");
  await page.clicks("Next");
  await page.getByRole("cell", { name: "999", exact: true }).waitFor();
  const csv = (await page.downloads("Download CSV")).split("\n");
  assert.deepEqual([csv.length, csv[0], csv[5200]], [5202, "n,text", "5199,'=1+1"]);
  await page.clicks("Last");
  await page.getByRole("link", { name: "Fetch more rows" }).click();
  await page.sees("Rows 5,001 to 5,200");

  await ask("SELECT date_trunc('hour', _time) AS hour, status, count(*) FROM events GROUP BY 1, 2");
  await page.sees("10 rows");
  assert.deepEqual(await page.locator(".legend .key").allTextContents(), ["200", "404"]);
  const [last, , between] = await tips(3);
  assert.deepEqual([last, between], ["2024-01-04 15:00:00 200 780 404 260", "2024-01-03 08:00:00"]);
  await page.inspect("sql-gap");

  await ask("SELECT _time, n FROM events WHERE n < 20");
  await page.sees("several rows have the same time");
  await ask("SELECT _time::date AS day, count(*) FROM events GROUP BY day");
  await page.sees("2 rows");
  assert.equal((await tips(1))[0], "2024-01-04 count(*) 2,080");
});
