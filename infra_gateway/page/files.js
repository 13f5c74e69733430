// Rows for files: coming in, delivered, and on their way to devices.

import { count, duration, element, row, size, span } from "./text.js";

const NAMED = 4;

const name = (item) => element("bdi", "", item.name || `sealed item ${item.id.slice(0, 8)}`);
const title = (item) => span("", span("faint", `${item.sender} / `), name(item));
const problem = (item) => item.problem && element("div", "bad", item.problem);
const bar = (value, max) => Object.assign(element("progress"), { max: max || 1, value });

function due(item) {
  const left = duration(item.remaining_s);
  return item.late ? span("warn", `late by ${left}`) : span("", `${left} left`);
}

function carriers(item) {
  const shares = Object.entries(item.carriers).sort((one, other) => other[1] - one[1]);
  const whole = shares.length === 1 && item.state === "delivered";
  const each = shares.map(([name, bytes]) => (whole ? name : `${name} ${Math.round(100 * bytes / (item.size || 1))}%`));
  return each.length ? ` · carried by ${each.join(", ")}` : "";
}

export function incomingRow(item) {
  return element(
    "li", "",
    row(title(item), due(item)),
    bar(item.arrived_bytes, item.size),
    element("div", "faint", `${size(item.arrived_bytes)} of ${size(item.size)}${carriers(item)}`),
    problem(item),
  );
}

export function lacking(item) {
  const reached = new Set(item.delivered_to);
  return item.to.filter((name) => !reached.has(name));
}

const some = (names) => names.slice(0, NAMED).join(", ") + (names.length > NAMED ? ` and ${names.length - NAMED} more` : "");

export function outgoingRow(item) {
  const ferries = Object.keys(item.handed_to);
  const several = item.to.length > 1;
  const whom = several ? `at ${item.delivered_to.length} of ${count(item.to.length, "device")}, not yet` : "for";
  return element(
    "li", "",
    row(name(item), due(item)),
    several && bar(item.delivered_to.length, item.to.length),
    element("div", "faint", `${size(item.size)} · ${whom} ${some(lacking(item))} · ${ferries.length ? `given to ${some(ferries)}` : "waits for a ferry"}`),
    problem(item),
  );
}

export function deliveryRow(item, gateway) {
  const when = item.time ? new Date(item.time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }) : "Undated";
  const via = item.gateways?.some((name) => name !== gateway) ? ` · via ${item.gateways.join(", ")}` : "";
  return element(
    "li", "",
    row(title(item), span(item.late ? "warn" : "good", `${item.late ? "late" : "on time"}, in ${duration(item.delay_s)}`)),
    element("div", "faint", `${when} · ${size(item.size)}${carriers(item)}${via}`),
    problem(item),
  );
}
