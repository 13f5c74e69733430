// Rows for files: coming in, delivered, and on their way to devices.

import { count, date, duration, element, row, size, span, withCode } from "./text.js";

const NAMED = 4;

const name = (item) => element("bdi", "", item.name || `sealed item ${item.id.slice(0, 8)}`);
const title = (item) => span("", span("faint", `${item.sender} / `), name(item));
const problem = (item) => item.problem && element("div", "bad", ...withCode(item.problem));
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

export const some = (names) => names.slice(0, NAMED).join(", ") + (names.length > NAMED ? ` and ${names.length - NAMED} more` : "");

export function outgoingRow(item) {
  const given = Object.keys(item.handed_to);
  const several = item.to.length > 1;
  const whom = several ? `at ${item.delivered_to.length} of ${count(item.to.length, "device")}, not yet` : "for";
  return element(
    "li", "",
    row(name(item), due(item)),
    several && bar(item.delivered_to.length, item.to.length),
    element("div", "faint", `${size(item.size)} · ${whom} ${some(lacking(item))} · ${given.length ? `given to ${some(given)}` : "waits for a relay, a stick or a phone"}`),
    problem(item),
  );
}

const CONFIRMED = { on_time: ["good", "arrived on time"], late: ["warn", "arrived late"], unknown: ["good", "arrived"] };

export function endedRow(item) {
  const arrived = item.state === "delivered";
  const [tone, end] = arrived ? CONFIRMED[item.timing] : [item.state === "expired" ? "bad" : "faint", item.state];
  const whom = [item.delivered_to.length && `at ${some(item.delivered_to)}`, lacking(item).length && `not confirmed by ${some(lacking(item))}`];
  return element(
    "li", "",
    row(name(item), span(tone, end)),
    element("div", "faint", [`${arrived ? "Confirmed" : "Ended"} ${date(item.ended)}`, size(item.size), ...whom].filter(Boolean).join(" · ")),
    problem(item),
  );
}

// Time on a stick, or switched off, is counted only between clocks that are known to be right.
function timing(item) {
  const took = duration(item.delay_s ?? 0);
  if (item.timing === "on_time") return span("good", `on time, in ${took}`);
  return item.timing === "late" ? span("warn", `arrived late, after at least ${took}`) : span("faint", "journey time unknown");
}

export function deliveryRow(item, gateway) {
  const [folder, ...below] = item.landed.split("/");
  const via = item.gateways?.some((name) => name !== gateway) ? ` · via ${item.gateways.join(", ")}` : "";
  const part = item.offset ? ` from byte ${item.offset}` : "";
  const hook = item.hook ? ` · hook ${item.hook}` : "";
  return element(
    "li", "",
    row(span("", span(item.revoked ? "bad" : "faint", `${folder} / `), element("bdi", "", below.join("/"))), timing(item)),
    element("div", "faint", `${date(item.time)} · ${size(item.size)}${part}${carriers(item)}${via}${hook}`),
    item.revoked && element("div", "bad", "It came from a revoked key, so it is kept apart, and no hook has run."),
    problem(item),
  );
}
