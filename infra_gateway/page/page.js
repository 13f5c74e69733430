import { drawGraph } from "./graph.js";
import { duration, element, size } from "./text.js";

const POLL_MS = 1000;
const EMULATION_POLL_MS = 250;
const PATIENCE_MS = 15000;

// Only what has changed is replaced, so that text can be selected and copied.
function fill(id, children) {
  const parent = document.getElementById(id);
  children.forEach((child, place) => {
    const old = parent.children[place];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

function fillList(id, rows, ifEmpty, total = rows.length) {
  const note = total > rows.length ? `And ${total - rows.length} more.` : !rows.length && ifEmpty;
  fill(id, note ? [...rows, element("li", "faint", note)] : rows);
}

const span = (className, text) => element("span", className, text);
const row = (...children) => element("div", "row", ...children);
const title = (item) => element("span", "", span("faint", `${item.sender} / `), element("bdi", "", item.name || `sealed item ${item.id.slice(0, 8)}`));
const problem = (item) => item.problem && element("div", "bad", item.problem);

function carriers(item) {
  const shares = Object.entries(item.carriers).sort((one, other) => other[1] - one[1]);
  const whole = shares.length === 1 && item.state === "delivered";
  const each = shares.map(([name, bytes]) => (whole ? name : `${name} ${Math.round(100 * bytes / (item.size || 1))}%`));
  return each.length ? ` · carried by ${each.join(", ")}` : "";
}

function itemRow(item) {
  const bar = element("progress");
  bar.max = item.size || 1;
  bar.value = item.arrived_bytes;
  const left = duration(item.remaining_s);
  return element(
    "li", "",
    row(title(item), item.late ? span("warn", `late by ${left}`) : span("", `${left} left`)),
    bar,
    element("div", "faint", `${size(item.arrived_bytes)} of ${size(item.size)}${carriers(item)}`),
    problem(item),
  );
}

function deliveryRow(item, gateway) {
  const when = item.time ? new Date(item.time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }) : "Undated";
  const via = item.gateways?.some((name) => name !== gateway) ? ` · via ${item.gateways.join(", ")}` : "";
  return element(
    "li", "",
    row(title(item), span(item.late ? "warn" : "good", `${item.late ? "late" : "on time"}, in ${duration(item.delay_s)}`)),
    element("div", "faint", `${when} · ${size(item.size)}${carriers(item)}${via}`),
    problem(item),
  );
}

function nodeRow(node, { node: gateway, edge }) {
  const via = node.via === gateway ? "" : ` at ${node.via}`;
  let when = span("faint", edge ? "not here" : "never");
  if (node.revoked) when = span("bad", "revoked");
  else if (node.connected) when = span("good", `now${via}`);
  else if (node.via) when = span(node.gateway ? "warn" : "", `${duration(node.last_contact_s)} ago${via}`);
  return element("li", "row", element("span", "", node.name, node.gateway && span("faint", " gateway")), when);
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

function show(view) {
  const { broker, delivered, emulation, late_under_way: overdue } = view;
  const others = view.nodes.filter((node) => node.name !== view.node);
  const devices = others.filter((node) => !node.gateway && !node.revoked);
  const count = delivered.on_time + delivered.late;
  const decided = count + overdue; // an item that is late already cannot be on time
  document.title = `Packmule: ${view.node}`;
  document.getElementById("node").textContent = view.node + (view.edge ? " (edge)" : "");
  fill("badges", [
    emulation && span("faint", `Emulation: ${duration(emulation.now_s)} of ${duration(emulation.duration_s)}`),
    broker && (broker.connected ? span("good", "Broker connected") : span("bad", "No broker")),
    span("good", "Live"),
  ].filter(Boolean));
  const alerts = view.problems.map(({ cause, cure }) => `Problem: ${cause}; ${cure}`);
  if (broker?.problem) alerts.push(`Broker ${broker.url}: ${broker.problem}`);
  fill("alerts", alerts.map((text) => element("p", "alert", text)));
  const figures = [
    ["Under way", view.under_way, overdue > 0 && element("small", "warn", ` ${overdue} late`)],
    ...(view.edge
      ? [["Held for the collector", size(view.stored_bytes)]]
      : [["Delivered", count], ["On time", decided ? `${Math.floor(100 * delivered.on_time / decided)}%` : "–"]]),
    ["Devices in contact", `${devices.filter((node) => node.connected).length} of ${devices.length}`],
  ];
  fill("figures", figures.map(([name, value, note]) => element("div", "", element("dt", "", name), element("dd", "", `${value}`, note))));
  fillList("items", view.items.map(itemRow), "Nothing is under way. An item shows once a gateway is offered part of it.", view.under_way);
  fillList("deliveries", view.deliveries.map((item) => deliveryRow(item, view.node)), view.edge ? "See the collector's page." : "None yet.", count);
  fillList("nodes", others.map((node) => nodeRow(node, view)), "No device yet: run packmule invite.");
  showGraph(view);
}

async function poll(lastAnswer) {
  let view;
  try {
    const response = await fetch("api/v1/overview", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.status === 401) return location.reload();
    if (response.ok) view = await response.json();
  } catch {
    // shown below
  }
  setTimeout(poll, view?.emulation ? EMULATION_POLL_MS : POLL_MS, view ? new Date() : lastAnswer);
  document.body.classList.toggle("stale", !view);
  if (view) return show(view);
  const since = lastAnswer ? ` This is how things stood at ${lastAnswer.toLocaleTimeString()}.` : "";
  fill("badges", [span("bad", "Offline")]);
  fill("alerts", [element("p", "alert", `The gateway does not answer.${since}`)]);
}

poll();
