import assert from "node:assert/strict";
import { test } from "node:test";

import { LOOKS, MARKUP, colouredPixels, eventually, openPage, startCluster } from "./support.js";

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
