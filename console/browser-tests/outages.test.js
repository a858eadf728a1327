import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { promisify } from "node:util";

import { eventually, everywhere, openPage, openTab } from "./support.js";

const stage = (page, name) =>
  page.locator(".flow li", { hasText: name }).locator("strong").textContent();

everywhere(
  "the overview tells of lag and loss, whatever the browser's clock says",
  async (t, start) => {
    const cluster = await start();
    await cluster.run("graph", "add", "all");
    const page = await openPage(t, cluster);
    await page.clock.setSystemTime(Date.now() + 5 * 3_600_000);
    await page.visit("consumers");
    await page.getByRole("row", { name: "all events" }).getByText("live").waitFor();
    await page.visit("");
    await page.sees("all is well");

    await cluster.run("cursor", "add", "mailer", "--from=15m");
    await page.sees("Behind: mailer by 15m");
    await page.sees("needs attention");
    await cluster.run("cursor", "remove", "mailer");
    await page.sees("all is well");

    // While the relocator is stopped, the kernel drops what its buffer cannot hold.
    const [socket, [host, port], [relocator]] = [
      createSocket("udp4"),
      cluster.udp.split(":"),
      cluster.pidsOf("relocator"),
    ];
    process.kill(relocator, "SIGSTOP");
    const [send, datagram] = [promisify(socket.send.bind(socket)), `{}${" ".repeat(60_000)}`];
    for (let sent = 0; sent < 3000; sent += 1) await send(datagram, Number(port), host);
    process.kill(relocator, "SIGCONT");
    await send("{}", Number(port), host);
    socket.close();
    await page.sees(/\d events dropped in the last quarter/);
    assert.equal(await page.getByText("all is well").count(), 0);
    await page.inspect("dropped");
  },
);

everywhere("what is unknown or stale looks so, on every page", async (t, start) => {
  const cluster = await start(["--demo"], 3);
  await cluster.run("alert", "add", "errors", "--graph=errors", "--above=9000");
  const first = await openPage(t, cluster);
  const goodNews = {
    "": "all is well",
    events: "live",
    substreams: "running",
    "substreams/errors": "running",
    "graphs/errors": "live",
    alerts: "quiet",
    consumers: "live",
    ring: "up",
  };
  const pages = {};
  for (const [path, text] of Object.entries(goodNews)) {
    pages[path] = await openTab(first.context(), cluster);
    await pages[path].visit(path);
    await pages[path].locator(".pill.good", { hasText: text }).first().waitFor();
  }
  const overview = pages[""];
  const looksStale = async (page) => {
    await page.sees("Stale: what is shown is from");
    await eventually(
      "it claims nothing",
      async () => (await page.locator(".pill.good").count()) === 0,
    );
  };

  if (cluster.pidsOf("node").length > 0) {
    [1, 2].forEach((at) => cluster.kill("node", at));
    await overview.sees("Too few nodes answer");
    await overview.sees("1 of 3 nodes up");
    assert.equal(await stage(overview, "Consumers"), "–");
    await overview.sees("Unknown, since the relocators cannot be listed");
    await overview.inspect("two-nodes-down");
    cluster.kill("node", 0);
    await Promise.all(Object.values(pages).map(looksStale));
    await overview.inspect("all-nodes-down");
  } else {
    cluster.kill("relocator");
    await overview.sees("Unknown, since no relocator answers");
    await eventually("its rate is unknown", async () => (await stage(overview, "Intake")) === "–");
  }
  cluster.kill("console");
  for (const [path, page] of Object.entries(pages)) {
    await page.sees("The console does not answer");
    await looksStale(page);
    assert.doesNotMatch(
      await page.locator("main").textContent(),
      /all is well|\d of 3 nodes up|\d\/3/,
    );
    await page.inspect(`stale-${path.replace("/", "-") || "overview"}`);
  }
});

everywhere("a console that hangs is no more trusted than one that is gone", async (t, start) => {
  const cluster = await start();
  const [page, [pid]] = [await openPage(t, cluster), cluster.pidsOf("console")];
  await page.visit("");
  await page.sees("all is well");
  process.kill(pid, "SIGSTOP");
  try {
    await page.sees("The console is slow to answer");
    assert.equal(await page.getByText("all is well").count(), 0);
  } finally {
    process.kill(pid, "SIGCONT");
  }
  await page.sees("all is well");
});
