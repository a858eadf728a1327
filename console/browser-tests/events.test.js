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

/** 2024-03-09 00:00 UTC. New York's clocks go forward a day and a half later. */
const START = 1_709_942_400;

/** A request every 30 s for three days. The 23 of one host, and one with a rare word, are the oldest. */
const REQUESTS = Array.from({ length: 8640 }, (_, n) => ({
  type: "request",
  epoch: START + 30 * n,
  n,
  host: n < 46 && n % 2 ? "10.0.0.7" : `web-${n % 3}`,
  status: n % 10 ? 200 : 500,
  note: n === 20 ? `${"far ".repeat(200)}a "Pelican" flew by` : n === 21 ? "=1+1" : "fine",
}));

async function openRequests(t, start, options) {
  const cluster = await start();
  await cluster.send(...REQUESTS);
  await cluster.run("cluster", "compact");
  return [cluster, await openPage(t, cluster, options)];
}

const rowsOf = (page) => page.locator(".beside .rows details");

async function search(page, text) {
  await page.getByLabel("Query").fill(text);
  await page.keyboard.press("Enter");
}

everywhere("a word is found, marked and shown in its context", async (t, start) => {
  const [cluster, page] = await openRequests(t, start);
  await page.visit("events");
  await search(page, "pelican");
  await page.sees("1 row, newest first · Searched the whole range");
  await page.sees("1 hit");
  const mark = page.locator("summary mark");
  assert.equal(await mark.textContent(), "Pelican");
  assert.ok(
    (await mark.boundingBox()).x < 1000,
    "the hit is in sight, far into its text though it is",
  );
  await search(page, '"pelican"');
  await page.waitForURL(/%22pelican/);
  await page.sees("1 row,");

  await rowsOf(page).locator("summary").click();
  await page.clicks("Show context");
  await page.sees('host="web-2"');
  const neighbours = page.locator("dialog details");
  const texts = await neighbours.allTextContents();
  assert.deepEqual(
    texts.slice(8).map((text) => Number(/n: (\d+)/.exec(text)[1])),
    [32, 26, 20, 14, 8, 2],
  );
  await page.inspect("events-context");
  const other = await openPage(t, cluster);
  await other.goto(page.url());
  await other.locator("dialog [aria-current] mark").waitFor();
  await page.keyboard.press("Escape");

  await search(page, "status:500 (web");
  await page.sees("column 12: this ( is not closed");
  assert.equal(
    await page
      .getByText(/No hits|rows?, newest/)
      .filter({ visible: true })
      .count(),
    0,
  );
  await page.inspect("events-mistake");
  await search(page, ".status = 500");
  await page.sees("this is not jq");
  await search(page, "heron");
  await page.sees("No hits");

  await page.getByLabel("Language").selectOption("jq");
  await search(page, '"pelican"');
  await page.sees("A text alone is true of every event");
  await search(page, ".status = 500");
  await page.sees("compare with ==");
  await search(page, "{n}");
  await page.sees("These rows are what the program gives");
});

everywhere(
  "a search goes on by itself, says how far it is, and can be stopped",
  async (t, start) => {
    const [, page] = await openRequests(t, start, { timezoneId: "UTC" });
    // Each answer is cut off at the next midnight, as that of a step which has run out of time is.
    let isHeld = false;
    await page.route("**/page/search", async (route) => {
      const asked = route.request().postDataJSON();
      const from = Math.min(Number(asked.until ?? Infinity), START + 3 * 86_400) - 86_400;
      if (isHeld && asked.until) return;
      const response = await route.fetch({ postData: { ...asked, from: String(from) } });
      await route.fulfill({
        response,
        json: { ...(await response.json()), is_done: from === START },
      });
    });
    for (const query of ["q=10.0.0.7", `jq=${encodeURIComponent('.host == "10.0.0.7"')}`]) {
      await page.visit(`events?${query}`);
      await page.sees("23 rows, newest first · Searched the whole range");
      await page.visit("alerts");
    }
    isHeld = true;
    await page.visit("events?q=pelican");
    await page.sees("0 rows, newest first · Searching, back to 2024-03-11 00:00:00 so far");
    await page.clicks("Stop");
    await page.sees("Searched back to 2024-03-11 00:00:00, and not before");
    assert.equal(await page.getByText("No hits").count(), 0);
    isHeld = false;
    await page.clicks("Search further back");
    await page.sees("1 row, newest first · Searched the whole range");

    await page.unrouteAll({ behavior: "ignoreErrors" });
    await page.visit("events?q=status:500&column=n");
    await eventually("scrolling has brought all", async () => {
      await page.mouse.wheel(0, 9000);
      return page.getByText("864 rows, newest first · Searched the whole range").count();
    });
    const numbers = (await rowsOf(page).locator(".cell").allTextContents()).map(Number);
    assert.deepEqual(
      numbers,
      REQUESTS.flatMap(({ n, status }) => (status === 500 ? [n] : [])).reverse(),
    );
  },
);

everywhere(
  "bars, values and columns narrow a view, which its link and its file hold",
  async (t, start) => {
    const [cluster, page] = await openRequests(t, start, { timezoneId: "America/New_York" });
    await page.visit("events?type=request");
    await page.clicks("all");
    await page.sees("8,640 hits");
    assert.ok((await page.locator(".chart canvas").count()) === 1);
    const box = await page.locator(".u-over").boundingBox();
    await page.mouse.move(box.x + 1, box.y + 40);
    await page.mouse.down();
    await page.mouse.move(box.x + box.width / 3, box.y + 40, { steps: 4 });
    await page.mouse.up();
    await page.waitForURL(/until=/);
    assert.ok(Math.abs(page.params().get("until") - START - 86_400) < 900, page.url());

    await page.getByLabel("From (America/New_York)").fill("2024-03-08T19:00");
    await page.getByLabel("Until").fill("2024-03-08T20:00");
    await page.clicks("Search");
    await page.sees("120 hits");
    assert.deepEqual(
      ["from", "until"].map((name) => page.params().get(name) - START),
      [0, 3600],
    );
    await page.locator(".field-list summary", { hasText: "host" }).click();
    await page.getByRole("link", { name: "Only host 10.0.0.7" }).click();
    await page.sees("23 hits");
    assert.equal(await page.getByLabel("Query").inputValue(), 'host="10.0.0.7"');
    const lines = (await page.downloads("Download")).trimEnd().split("\n");
    assert.deepEqual(
      lines.map(JSON.parse),
      REQUESTS.filter(({ host }) => host === "10.0.0.7").reverse(),
    );
    await page.getByLabel("Show n as a column").check();
    await page.getByLabel("Show note as a column").check();
    assert.match(
      await page.downloads("Download"),
      /^_time,_type,n,note\n.*\n2024-03-09T00:10:30Z,request,21,'=1\+1\n/s,
    );

    const other = await openPage(t, cluster, { timezoneId: "Asia/Tokyo" });
    await other.goto(page.url());
    await other.sees("23 rows");
    assert.deepEqual(await rowsOf(other).allTextContents(), await rowsOf(page).allTextContents());
    assert.equal(await rowsOf(other).last().textContent(), '2024-03-08 19:00:30request1"fine"');
    await other.getByLabel("Time zone").selectOption("UTC");
    await other.sees("2024-03-09 00:00:30");

    await cluster.send({ type: "crash", trace: 'a "b"\n\tat c' });
    await other.visit("events?q=type:crash");
    await other.locator(".field-list summary", { hasText: "trace" }).click();
    await other.getByRole("link", { name: "Only trace" }).click();
    await other.waitForURL(/trace/);
    await other.clicks("Search");
    await other.sees("1 row, newest first");
    assert.equal(
      await other.getByLabel("Query").inputValue(),
      String.raw`type:crash trace="a \"b\"\u000a\u0009at c"`,
    );

    const nonsense = {
      "from=2024-03-10&until=2024-03-09": "must end after it starts",
      "from=2024-02-30": "no such time as 2024-02-30",
      "from=2024-03-10T02:30": "no such time as 2024-03-10 02:30:00 in America/New_York",
      "from=2200-01-01": "starts in the future",
      "from=yesterday": "is not a time",
      "from=1709942400000": "counts seconds",
      "zone=Mars/Olympus": "no time zone Mars/Olympus",
    };
    for (const [range, message] of Object.entries(nonsense)) {
      await page.visit(`events?${range}`);
      await page.sees(message);
      assert.equal(await page.getByText("newest first").count(), 0);
    }
  },
);

everywhere("a live tail marks what it leaves out, and keeps its warnings", async (t, start) => {
  const cluster = await start();
  const [page, filtered] = [await openPage(t, cluster), await openPage(t, cluster)];
  await page.visit("events?q=order&from=live");
  await filtered.visit(`events?from=live&jq=${encodeURIComponent(".n + 1 < 3")}`);
  await Promise.all([page, filtered].map((it) => it.sees("New ones show here")));
  await cluster.send({ kind: "order", n: "text" }, '{"kind":"order","n":18446744073709551615}', {
    n: 5,
  });
  await page.sees("2 rows");
  await filtered.sees("It failed on 1 event");
  await cluster.send({ n: 1 });
  await filtered.sees("1 row,");
  assert.equal(await filtered.getByText("It failed on 1 event").count(), 1);

  await rowsOf(page).first().locator("summary").press("Enter");
  assert.match(await rowsOf(page).locator("pre").innerText(), /\n {2}"n": 18446744073709551615\n/);
  await page.getByRole("button", { name: "Resume" }).waitFor();
  // A tail catches up on a shorter pause, and leaves nothing out.
  const paused = Date.now();
  await eventually("the pause is long", async () => {
    await cluster.send({ kind: "order", during: "pause" });
    return Date.now() - paused > 19_000;
  });
  await page.clicks("Resume");
  await page.sees(/^Events left out from/);

  await cluster.send(...Array.from({ length: 1000 }, (_, n) => ({ kind: "order", n })));
  await page.sees(/^700 events left out at/);
  await page.inspect("events-left-out");
  await cluster.send(...Array.from({ length: 300 }, () => ({ kind: "order", is: "later" })));
  await page.sees("later");
  await page.lacks("n: 999");
  await page.locator(".left-out").getByRole("link").click();
  await page.locator(".beside").getByText("newest first").waitFor();
  await page.sees(/^1,0\d\d hits/);
});

test("markup in an event stays text, and the page fits every screen", async (t) => {
  const cluster = await startCluster(t, "--nodes=1");
  const hostile = {
    epoch: START + 99,
    subtype: "<b>x</b>",
    host: MARKUP,
    [MARKUP]: [MARKUP, { 東京: "onerror" }],
  };
  await cluster.send(...REQUESTS.slice(0, 900), hostile);
  for (const [look, options] of Object.entries(LOOKS)) {
    const page = await openPage(t, cluster, options);
    await page.visit(`events?q=${encodeURIComponent("onerror OR status:500")}`);
    await page.sees("91 hits");
    await eventually(
      "it has bars",
      async () => (await colouredPixels(page.locator(".chart"))) > 100,
    );
    await page.inspect(`${look}-search`);
    await search(page, "onerror");
    await page.sees("1 row,");
    await rowsOf(page).locator("summary").click();
    assert.deepEqual(JSON.parse(await rowsOf(page).locator("pre").innerText()), hostile);
    if (look === "narrow") await page.getByText("Fields").click();
    await page.locator(".field-list summary", { hasText: "host" }).click();
    await page.locator(".value a").first().waitFor();
    await page.inspect(`${look}-search-open`);
    await page.locator(".value a").first().click();
    await page.waitForURL(/host%3D/);
    await page.sees("1 hit");
    await page.close();
  }
});
