// The table of devices, and the view of one.

import { endedRow, incomingRow, lacking, outgoingRow } from "./files.js";
import { TONES, chips, deviceLink, heard, isNewCard } from "./fleet.js";
import { filesHash, recordRows } from "./record.js";
import { ago, count, duration, element, link, row, sentence, size, span, withCode } from "./text.js";

const SLIGHT_SECONDS = 3600; // a smaller error in a date may only be the age of the report
const CHANGES = { pending: "warn", applied: "good", refused: "bad" };

const GAPS = { usual: "Usual gap", expected: "Expected gap", assumed: "Assumed gap" };

function state(device) {
  if (isNewCard(device)) return span("faint", "replaced");
  return span("", ...device.states.flatMap((each, place) => [place > 0 && ", ", span(TONES[each], each)]));
}

function queued({ queued_items: items, queued_bytes: bytes, late_items: late, arrived_items: arrived }) {
  if (!items) return items === null ? "" : "0";
  return span("", `${items} (${size(bytes)})`, late > 0 && span("warn", `, ${late} late`), arrived > 0 && `, ${arrived} arrived since`);
}

// Every word must match: in any part of the text, or exactly after via:, state: or problem:.
export function search(fleet, text) {
  const words = text.toLowerCase().split(/\s+/).filter(Boolean);
  return fleet.all.filter((device) => {
    const lower = (parts) => parts.map((part) => (part ?? "").toLowerCase());
    const exact = lower([...device.states.map((each) => `state:${each}`), ...fleet.path(device).map((name) => `via:${name}`), ...device.problems.map(({ kind }) => `problem:${kind}`)]);
    const loose = lower([device.name, ...device.states, isNewCard(device) ? "replaced" : "", device.via, device.version, ...device.problems.flatMap(({ kind, cause }) => [kind, cause]), ...device.changes.map((change) => change.state)]);
    return words.every((word) => exact.includes(word) || loose.some((part) => part.includes(word)));
  });
}

export function tableRow(device) {
  const free = device.free_bytes === null ? "" : size(device.free_bytes);
  const cells = [deviceLink(device.name), state(device), heard(device), device.via, ago(device.delivered_s), queued(device), free, device.version];
  return element("tr", "", ...cells.map((cell) => element("td", "", cell)));
}

function card(title, rows) {
  const shown = rows.filter(Boolean);
  return shown.length > 0 && element("section", "", element("h2", "", title), element("ul", "", ...shown));
}

const fact = (name, ...value) => element("li", "row", span("faint", name), span("", ...value));

function contact(fleet, device) {
  const carriers = fleet.path(device).reverse().flatMap((name) => [" → ", fleet.carrier(name)]);
  return [
    fact("Heard", heard(device)),
    device.via && device.usual_gap_s && fact(GAPS[device.gap_basis], duration(device.usual_gap_s), device.gap_basis === "assumed" && ", until its own is known"),
    device.via && fact("Route", device.name, ...carriers, !fleet.isGateway(device.via) && " → a gateway"),
    fact("Last delivery", device.earlier_card && device.delivered_s === null ? "none from this card" : ago(device.delivered_s)),
    device.awaited_items > 0 && fact("On the way to it", count(device.awaited_items, "file")),
  ];
}

function health(device) {
  if (device.version === null) return [element("li", "faint", "None has come yet.")];
  return [
    fact("Made", ago(device.report_s)),
    fact("Queued", queued(device)),
    device.oldest_name && fact("Oldest", element("bdi", "", device.oldest_name), `, which had waited ${duration(device.oldest_s)}`),
    fact("Carries for others", size(device.carried_bytes)),
    fact("Free on its disk", size(device.free_bytes)),
    fact("Version", `${device.version}, up for ${duration(device.uptime_s)}`),
  ];
}

function recorder(device) {
  const days = ({ first, last }) => [...new Set([first, last])].map((day) => day ?? "an unknown day").join(" to ");
  const error = device.date_error_s;
  return [
    device.full_in_s !== null && fact("Card full", device.full_in_s ? `in about ${duration(device.full_in_s)}` : "by now"),
    ...Object.entries(device.last_file_s).map(([pattern, age]) => fact(`Last ${pattern}`, age === null ? "none before the report" : `${duration(age)} before the report`)),
    ...Object.entries(device.vitals).map(([name, { last, min, max }]) => fact(name, `${last} (${min} to ${max} since the visit before)`)),
    Math.abs(error) >= SLIGHT_SECONDS && fact("Its date", `${duration(error)} ${error > 0 ? "ahead" : "behind"}`),
    device.discarded_files > 0 && fact("Discarded for room", `${count(device.discarded_files, "file")} (${size(device.discarded_bytes)})`),
    ...device.discarded_days.map((each) => fact(`Made ${days(each)}`, count(each.files, "file"))),
  ];
}

function changeRow({ key, value, state, why }) {
  const what = value ? `${key} = ${value}` : `${key} back to its own`;
  return element("li", "", row(span("", what), span(CHANGES[state], state)), why && element("div", "faint", why));
}

function earlierCard({ heard_s: age, problems }) {
  return [fact("Last heard", ago(age)), ...problems.map(({ cause }) => element("li", "faint", ...withCode(cause)))];
}

export function deviceView(fleet, view, name, deliveries) {
  const device = fleet.byName.get(name);
  if (!device) return [element("section", "", `This fleet has no device named ${name}.`)];
  const its = (item) => item.sender === name;
  const [dependants, silent] = [fleet.dependants(name), device.overdue && fleet.blame(device)];
  const problems = device.problems.map(({ cause, cure }) => element("li", "need bad-edge", element("b", "", ...withCode(cause)), element("div", "", ...withCode(sentence(cure)))));
  return [
    element(
      "section", "",
      row(element("h2", "name", name, device.edge && span("faint", " edge gateway")), state(device)),
      element("ul", "", ...problems, silent && element("li", "", "Its word came by ", fleet.carrier(silent), ", which has not come either.")),
    ),
    element(
      "div", "columns",
      element(
        "div", "",
        card("Contact", contact(fleet, device)),
        device.earlier_card && card("Its earlier card", earlierCard(device.earlier_card)),
        card("Its last report", health(device)),
        card("Its recorder", recorder(device)),
        dependants.length > 0 && card(`It brings word of ${count(dependants.length, "device")}`, [element("li", "", chips(dependants))]),
        card("Coming in", view.items.filter(its).map(incomingRow)),
        card("Deliveries", [
          deliveries?.length > 0 && element("li", "", link(filesHash("", name), "", "Search its files")),
          ...recordRows(deliveries, view.node, ["", name]),
        ]),
      ),
      element(
        "div", "",
        card("On the way to it", view.outgoing.filter((item) => lacking(item).includes(name)).map(outgoingRow)),
        card("Sent to it, and over", view.ended.filter((item) => item.to.includes(name)).map(endedRow)),
        card("Changes of settings", device.changes.map(changeRow)),
        card("Settings in force", Object.entries(device.settings).map(([key, value]) => fact(key, value))),
      ),
    ),
  ];
}
