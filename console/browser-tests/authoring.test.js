import assert from "node:assert/strict";
import { test } from "node:test";

import {
  MARKUP,
  colouredPixels,
  eventually,
  everywhere,
  openPage,
  startCluster,
} from "./support.js";

const order = (shop, cents) => ({
  type: "order",
  subtype: "<b>x</b>",
  shop,
  cents,
  [MARKUP]: MARKUP,
});

test("a new substream becomes a graph and an alert, and markup stays text all the way", async (t) => {
  const cluster = await startCluster(t, "--nodes=1");
  await cluster.send(
    order(MARKUP, 700),
    order("plain", 900),
    order("plain", 5),
    order("plain", MARKUP),
  );
  const page = await openPage(t, cluster);
  await page.visit("substreams");
  await page.getByRole("link", { name: "New substream" }).press("Enter");
  await page.getByLabel("Name").fill("big");
  await page.getByLabel("Types", { exact: true }).fill("order");

  const program = page.getByLabel("jq program");
  await program.fill("select(.cents > ");
  await page.sees("does not compile at line 1");
  await program.fill("def spin: spin; spin");
  await page.sees("The program was stopped");
  await program.fill(".cents + 1");
  await page.sees("It failed on 1 event");
  await page.inspect("editor-error");
  await program.fill("select(.cents > 100) | {shop, cents}");
  await page.sees("4 events gave 3 results");
  await page.reload();
  await page.sees("4 events gave 3 results");
  await page.inspect("editor");
  await program.press("Control+Enter");
  await page.sees("Version 1 is live");
  assert.match(
    (await cluster.run("substream", "list")).stdout,
    /big +1 +event +type=order +select/,
  );

  await page.getByRole("link", { name: "Graph it" }).press("Enter");
  await page.getByLabel("Aggregate").selectOption("sum");
  await page.getByLabel("Of the value").fill("cents");
  await page.getByLabel("Split by").fill("shop");
  await page.keyboard.press("Enter");
  const total = (shop) => page.locator("tr", { hasText: shop }).locator("td").last().textContent();
  assert.deepEqual([await total(MARKUP), await total("plain")], ["700", "900"]);
  await page.sees("1 event skipped");
  await cluster.send(order(MARKUP, 250));
  await eventually("the graph has it", async () => (await total(MARKUP)) === "950");
  assert.ok((await colouredPixels(page.locator(".chart"))) > 100);
  await page.locator(".chart").press("ArrowLeft");
  await page.inspect("markup-graph");

  await page.getByRole("link", { name: "New alert" }).click();
  await page.getByLabel("Name").fill("rich");
  await page.getByLabel("Threshold").fill("1000");
  await page.keyboard.press("Enter");
  await page.sees("quiet");
  await cluster.send(order(MARKUP, 5000));
  await page.sees(`rich fires: big (${MARKUP}) is 5000`);
  await page.inspect("markup-alerts");
  for (const [path, text] of [
    ["", MARKUP],
    ["graphs", MARKUP],
    ["events?substream=big", "onerror"],
  ]) {
    await page.visit(path);
    await page.sees(text);
    await page.inspect(`markup-${path.split("?")[0] || "overview"}`);
  }

  await page.visit("graphs/big");
  await page.getByRole("button", { name: "Remove" }).first().click();
  await page.sees("The alert rich watches big");
  await page.getByRole("row").getByRole("button", { name: "Remove" }).click();
  await eventually("it is gone", async () => (await cluster.run("alert", "list")).stdout === "");
  await page.getByRole("row", { name: "rich" }).waitFor({ state: "detached" });
  await page.getByRole("button", { name: "Remove" }).click();
  await page.sees("No graphs yet");
});

everywhere("an editor keeps what is typed, and never undoes another's work", async (t, start) => {
  const cluster = await start();
  const filters = ["--subtype=web", "--dc=1", "--search=status>=500"];
  const save = (jq) => cluster.run("substream", "add", "slow", `--jq=${jq}`, ...filters);
  const listed = async () => (await cluster.run("substream", "list")).stdout;
  await save(".ms + 1");
  await cluster.send({ subtype: "web", status: 500, ms: "text" }, { subtype: "web", status: 200 });
  const page = await openPage(t, cluster);
  const program = page.getByLabel("jq program");
  await page.visit("substreams/slow");
  await page.sees("Last error");
  const shown = ["Subtypes", "DCs", "Search"].map((label) =>
    page.getByLabel(label, { exact: true }).inputValue(),
  );
  assert.deepEqual(await Promise.all(shown), ["web", "1", "status>=500"]);

  await program.fill("{ms");
  await page.clicks("Save a new version");
  await page.locator("form").getByText("does not compile").waitFor();
  await program.fill("{ms}");
  await page.lacks("does not compile");
  await page.reload();
  await page.sees("Your unsaved changes are back");
  await page.getByRole("link", { name: "Alerts" }).click();
  await page.goBack();
  assert.equal(await program.inputValue(), "{ms}");

  await save("{theirs: .ms}");
  await page.sees("while you edited an older one");
  await page.lacks("Last error");
  await page.clicks("Save a new version");
  await page.sees("version 2 has been saved since");
  assert.match(await listed(), /theirs/);
  await page.inspect("editor-conflict");
  await page.clicks("Keep mine, to save over it");
  await page.clicks("Save a new version");
  await page.sees("Saved as version 3");
  assert.match(await listed(), /subtype=web dc=1 matching status>=500 +\{ms\}/);

  await cluster.run("substream", "remove", "slow");
  await program.fill("{ms, status}");
  await page.clicks("Save a new version");
  await page.sees("has been removed since you opened it");
  assert.equal(await listed(), "");
});
