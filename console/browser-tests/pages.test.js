import assert from "node:assert/strict";
import { test } from "node:test";

import { LOOKS, colouredPixels, eventually, openPage, startCluster } from "./support.js";

const PAGES = {
  "": "Relocators and agents",
  events: "generated: ",
  substreams: "µs an event",
  "substreams/errors": "events gave",
  graphs: "per 1s",
  "graphs/latency": "POST",
  "new-graph": "generated",
  alerts: "quiet",
  "new-alert": "count · substream errors",
  consumers: "mailer",
  ring: "node-3",
};

test("the demo shows every page, in light and dark and on a narrow screen", async (t) => {
  const cluster = await startCluster(t, "--demo");
  await cluster.run("alert", "add", "many-errors", "--graph=errors", "--above=900", "--for=1m");
  await cluster.run("cursor", "add", "mailer");
  for (const [look, options] of Object.entries(LOOKS)) {
    const page = await openPage(t, cluster, options);
    for (const [path, text] of Object.entries(PAGES)) {
      await page.visit(path);
      await page.sees(text);
      for (const chart of await page.locator(".card:has(.legend) .chart").all()) {
        await eventually("the graph has a line", async () => (await colouredPixels(chart)) > 100);
      }
      await page.inspect(`${look}-${path.replace("/", "-") || "overview"}`);
    }
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const isDark = async () => Number(/\d+/.exec(await background())) < 100;
    assert.equal(await isDark(), look === "dark");
    await page.getByLabel("Colours").selectOption("dark");
    await page.reload();
    assert.ok(await isDark(), "the choice is kept");
    await page.close();
  }
});

test("a graph zooms by mouse and by keyboard, and its link shows the same", async (t) => {
  const cluster = await startCluster(t, "--demo", "--nodes=1");
  const page = await openPage(t, cluster);
  const range = () => Object.fromEntries(new URLSearchParams(page.url().split("?")[1]));
  await page.visit("graphs/requests");
  await page.getByLabel("404").uncheck();
  // The chart is made anew without that series.
  await page.waitForURL(/hide=404/);
  await page.evaluate(() => new Promise(requestAnimationFrame));
  const box = await page.locator(".u-over").boundingBox();
  await page.mouse.move(box.x + 0.4 * box.width, box.y + 50);
  await page.mouse.down();
  await page.mouse.move(box.x + 0.6 * box.width, box.y + 50, { steps: 4 });
  await page.mouse.up();
  await page.waitForURL(/until=/);
  const dragged = range().until - range().from;
  assert.ok(Math.abs(dragged - 60) <= 3, `a fifth of five minutes, not ${dragged} s`);

  // The address changes first, and the caption once the points have come.
  const start = await page.evaluate(
    (second) => new Date(second * 1000).toLocaleTimeString("sv"),
    range().from,
  );
  const caption = page.getByText(/ to .*per 1s/);
  await page.sees(`${start} to `);
  const [shown, other] = [await caption.textContent(), await openPage(t, cluster)];
  await other.goto(page.url());
  await other.sees(shown);
  assert.equal(await other.getByLabel("404").isChecked(), false);

  await page.getByRole("button", { name: "Zoom in" }).press("Enter");
  await eventually("it has zoomed", async () => (await caption.textContent()) !== shown);
  assert.equal(range().until - range().from, Math.round(dragged / 2));
  assert.equal(await page.evaluate(() => document.activeElement.ariaLabel), "Zoom in");
  await page.mouse.move(0, 0);
  await page.locator(".chart").press("ArrowLeft");
  assert.match(await page.locator(".tip").innerText(), /200\s+\d+/);
  await page.inspect("zoomed");
  await page.getByRole("link", { name: "24h" }).click();
  await page.sees("per 5m");
});

test("empty pages say what to do, and so do failures", async (t) => {
  const cluster = await startCluster(t);
  const page = await openPage(t, cluster);
  const empties = {
    "": `${cluster.ingest}/v1/events`,
    events: "Send one with",
    substreams: "Write the first",
    "new-substream": "No events to try it on",
    graphs: "Make the first",
    "graphs/absent": "There is no graph",
    alerts: "No alerts yet",
    "new-alert": "An alert needs a graph",
    consumers: "epochring tail --cursor",
    "nothing/here": "Go to the overview",
  };
  for (const [path, text] of Object.entries(empties)) {
    await page.visit(path);
    await page.sees(text);
    await page.inspect(`empty-${path.replace("/", "-") || "overview"}`);
  }
  for (let presses = 0; presses < 3; presses += 1) await page.keyboard.press("Shift+Tab");
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: "Ring" }).waitFor();

  cluster.kill("node");
  await page.sees("node-3 is down");
  await page.sees("2/3");
  await page.inspect("failing-ring");
  cluster.kill("relocator");
  await page.visit("");
  await page.sees("Not working: node-3");
  await page.sees("epochring cluster retire");
  cluster.kill("console");
  await page.sees("The console does not answer");
  await page.inspect("failing-overview");
});
