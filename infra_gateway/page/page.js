// Asks the gateway, and shows the view that the address names.

import { deviceView, search, tableRow } from "./devices.js";
import { deliveryRow, endedRow, incomingRow, outgoingRow } from "./files.js";
import { Fleet } from "./fleet.js";
import { drawGraph } from "./graph.js";
import { needs } from "./needs.js";
import { filesHash, recordRoute, recordRows } from "./record.js";
import { carrierRows, routeCards } from "./routes.js";
import { ago, count, duration, element, fill, size, span, withCode } from "./text.js";

const POLL_MS = 1000;
const EMULATION_POLL_MS = 250;
const DEVICE_POLL_MS = 10; // for each, so that a large fleet is asked for less often
const RECORD_POLL_MS = 5000; // a search of a long record is work for the gateway
const TYPING_MS = 200;
const PATIENCE_MS = 15000;
const MOST_IN_GRAPH = 12; // nodes; routes take its place beyond that, except in an emulation

const searchBox = document.getElementById("search");
const fileBox = document.getElementById("file-search");
let view, fleet, fleetDueAt = 0, answeredAt;
let record = {}; // the page of the record that is shown: its route, its deliveries, and when it was asked for

function fillList(id, rows, ifEmpty, total = rows.length) {
  const note = total > rows.length ? `And ${total - rows.length} more.` : !rows.length && ifEmpty;
  fill(id, [...rows, note && element("li", "faint", note)]);
}

// Returns whether it is shown.
function reveal(id, shown) {
  document.getElementById(id).closest("section").hidden = !shown;
  return shown;
}

function nodeRow(node) {
  let when = span("faint", "not here");
  if (node.revoked) when = span("bad", "revoked");
  else if (node.via) when = node.connected ? span("good", "now") : span(node.gateway ? "warn" : "", ago(node.last_contact_s));
  return element("li", "row", span("", node.name, node.gateway && span("faint", " gateway")), when);
}

// An emulation also knows the contacts between devices, and what each holds.
function showGraph({ nodes, links, emulation }) {
  let members = nodes.filter((node) => !node.revoked);
  if (emulation) {
    const held = emulation.stored_bytes;
    members = members.map((node) => ({ ...node, connected: node.gateway, note: held[node.name] ? size(held[node.name]) : "" }));
    links = [...links.map((link) => ({ ...link, connected: false })), ...emulation.in_range.map(([a, b]) => ({ a, b, connected: true }))];
  }
  fill("graph", drawGraph(document.getElementById("graph"), members, links));
}

// A file that is late already cannot be on time, wherever it is.
function onTime({ timing, late_under_way: comingLate }) {
  const lateAtDevices = fleet.members.reduce((sum, device) => sum + device.late_items, 0);
  const stillOut = Math.max(comingLate, lateAtDevices); // those that are coming in may be among the others
  const all = timing.on_time + timing.late + timing.unknown + stillOut;
  const share = `${Math.floor(100 * timing.on_time / all)}%`;
  return [
    !all ? "–" : !timing.unknown ? share : timing.on_time ? `at least ${share}` : "unknown",
    lateAtDevices > 0 && element("small", "warn", ` ${lateAtDevices} late at devices`),
    timing.unknown > 0 && element("small", "faint", ` ${timing.unknown} not timed`),
    timing.unknown > 0 && timing.late > 0 && element("small", "warn", ` ${timing.late} arrived late`),
  ];
}

function showFigures() {
  const { delivered, late_under_way: late } = view;
  const total = delivered.on_time + delivered.late;
  const devices = view.nodes.filter((node) => !node.gateway && !node.revoked);
  const inContact = devices.filter((node) => node.connected).length;
  const well = fleet.members.filter(({ state }) => state === "ok").length;
  const figures = [
    ["Coming in", view.under_way, late > 0 && element("small", "warn", ` ${late} late`)],
    ...(view.edge
      ? [["Held for the collector", size(view.stored_bytes)], ["Devices in contact", `${inContact} of ${devices.length}`]]
      : [
        ["Delivered", total],
        ["On time", ...onTime(view)],
        ["Devices well", `${well} of ${fleet.members.length}`, inContact > 0 && element("small", "faint", ` ${inContact} in contact`)],
      ]),
  ];
  fill("figures", figures.map(([name, value, ...notes]) => element("div", "", element("dt", "", name), element("dd", "", `${value}`, ...notes))));
}

function showToday() {
  const { delivered, edge } = view;
  const calm = fleet.members.length ? "No device needs you." : "No device yet: run packmule invite.";
  if (reveal("needs", !edge && !view.emulation)) fillList("needs", needs(fleet, view), calm);
  showFigures();
  fillList("items", view.items.map(incomingRow), "Nothing is coming in. An item shows once a gateway is offered part of it.", view.under_way);
  if (reveal("outgoing", view.going_out > 0)) fillList("outgoing", view.outgoing.map(outgoingRow), "", view.going_out);
  if (reveal("ended", view.ended.length > 0)) fill("ended", view.ended.map(endedRow));
  document.getElementById("all-files").hidden = edge;
  fillList("deliveries", view.deliveries.map((item) => deliveryRow(item, view.node)), edge ? "See the collector's page." : "None yet.", delivered.on_time + delivered.late);
  if (reveal("graph", view.emulation || view.nodes.length <= MOST_IN_GRAPH)) showGraph(view);
  if (reveal("ferries", fleet.branches.length > 0)) fill("ferries", carrierRows(fleet));
  if (reveal("nodes", edge)) fillList("nodes", view.nodes.filter(({ name }) => name !== view.node).map(nodeRow), "None yet.");
}

function showDevices(words = "") {
  if (searchBox.value !== words) searchBox.value = words;
  const found = search(fleet, words);
  fill("found", [span("", `${words ? `${found.length} of ` : ""}${count(fleet.all.length, "device")}`)]);
  fill("table", found.map(tableRow));
}

// Returns the deliveries at this place, or nothing until they have come.
function deliveriesAt(place) {
  const route = recordRoute(place);
  const isStale = record.newest !== view.deliveries[0]?.serial || performance.now() > record.askedAt + RECORD_POLL_MS;
  if (record.route !== route || (isStale && !record.isAsking)) {
    const kept = record.route === route ? record.deliveries : undefined;
    const asked = record = { route, deliveries: kept, newest: view.deliveries[0]?.serial, askedAt: performance.now(), isAsking: true };
    const answered = ({ deliveries }) => {
      asked.deliveries = deliveries;
      show();
    };
    setTimeout(() => asked === record && ask(route).then(answered, () => {}).finally(() => (asked.isAsking = false)), TYPING_MS);
  }
  return record.deliveries;
}

function showFiles(...place) {
  const [words = "", device = ""] = place;
  if (fileBox.value !== words) fileBox.value = words;
  fill("whose", [span("", device ? `Files from ${device}` : "All files that have arrived")]);
  fill("record", recordRows(deliveriesAt(place), view.node, place));
}

const VIEWS = new Map([
  ["today", showToday],
  ["devices", showDevices],
  ["files", showFiles],
  ["routes", () => fill("tree", routeCards(fleet))],
  ["device", (name = "") => fill("one", deviceView(fleet, view, name, deliveriesAt(["", name])))],
]);

// The view's name, and what follows it: #device/NAME, #devices/WORDS or #files/WORDS.
function place() {
  const [name, ...rest] = location.hash.slice(1).split("/");
  try {
    return VIEWS.has(name) && !view.edge ? [name, ...rest.map(decodeURIComponent)] : ["today"];
  } catch {
    return [name, ...rest];
  }
}

function show() {
  if (!view) return;
  const [name, ...rest] = place();
  document.title = `Packmule: ${name === "device" ? rest[0] : view.node}`;
  document.getElementById("node").textContent = view.node + (view.edge ? " (edge)" : "");
  document.querySelector("nav").hidden = view.edge;
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash.startsWith(`#${name}`) ? "page" : null;
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = part.dataset.view !== name;
  VIEWS.get(name)(...rest);
}

function showState(live) {
  document.body.classList.toggle("stale", !live);
  if (!live) {
    const since = answeredAt ? ` This is how things stood at ${answeredAt.toLocaleTimeString()}.` : "";
    fill("badges", [span("bad", "Offline")]);
    return fill("alerts", [element("p", "alert", `The gateway does not answer.${since}`)]);
  }
  const { broker, emulation } = view;
  fill("badges", [
    emulation && span("faint", `Emulation: ${duration(emulation.now_s)} of ${duration(emulation.duration_s)}`),
    broker && (broker.connected ? span("good", "Broker connected") : span("bad", "No broker")),
    span("good", "Live"),
  ]);
  const alerts = view.problems.map(({ cause, cure }) => `Problem: ${cause}; ${cure}`);
  if (broker?.problem) alerts.push(`Broker ${broker.url}: ${broker.problem}`);
  fill("alerts", alerts.map((text) => element("p", "alert", ...withCode(text))));
}

async function ask(route) {
  const response = await fetch(`api/v1/${route}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 401) location.reload();
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refresh() {
  const fresh = await ask("overview");
  if (performance.now() >= fleetDueAt) {
    fleet = new Fleet(fresh.edge ? [] : (await ask("fleet")).devices, fresh.node);
    fleetDueAt = performance.now() + DEVICE_POLL_MS * fleet.all.length;
  }
  [view, answeredAt] = [fresh, new Date()];
}

async function poll() {
  const live = await refresh().then(() => true, () => false);
  setTimeout(poll, live && view.emulation ? EMULATION_POLL_MS : POLL_MS);
  showState(live);
  show();
}

addEventListener("hashchange", () => {
  show();
  scrollTo(0, 0);
});
searchBox.addEventListener("input", () => {
  history.replaceState(null, "", `#devices/${encodeURIComponent(searchBox.value)}`);
  show();
});
fileBox.addEventListener("input", () => {
  history.replaceState(null, "", `#${filesHash(fileBox.value, place()[2] ?? "")}`);
  show();
});
poll();
