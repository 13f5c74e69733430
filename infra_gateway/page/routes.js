// Who depends on which carrier, and where that is broken. Unlike a graph, it reads at any size.

import { TONES, chip, chips, grouped, heard } from "./fleet.js";
import { ago, count, element, link, row, span } from "./text.js";

function tally({ devices }) {
  const states = [...grouped(devices, ({ state }) => state)];
  const words = states.filter(([state]) => state !== "ok").map(([state, group]) => span(TONES[state], ` · ${group.length} ${state}`));
  const parts = states.map(([state, group]) => {
    const part = span(state);
    part.style.flexGrow = group.length;
    return part;
  });
  return [element("div", "shares", ...parts), element("div", "faint", count(devices.length, "device"), ...words)];
}

function heading(fleet, { name, relay, devices, broken }) {
  const title = element("b", "", fleet.isGateway(name) && "Directly at ", fleet.carrier(name));
  if (name === fleet.gateway) return row(title);
  const newest = Math.min(...devices.map((device) => device.heard_s));
  const when = relay ? `${relay.state === "revoked" ? "revoked, " : ""}heard ${heard(relay)}` : `newest word ${ago(newest)}`;
  return row(title, span(broken ? "bad" : "faint", when));
}

export function carrierRows(fleet) {
  const rows = fleet.branches.map((branch) => element("li", "", heading(fleet, branch), ...tally(branch)));
  return [element("li", "", link("routes", "", "Show every device on its route")), ...rows];
}

// Those whose word came by way of a further relay stand under that relay.
function below(fleet, devices, depth) {
  const groups = grouped(devices, (device) => fleet.path(device)[depth]);
  const own = (groups.get(undefined) ?? []).filter(({ name }) => !groups.has(name));
  groups.delete(undefined);
  const deeper = [...groups].map(([name, group]) => {
    const relay = fleet.byName.get(name);
    return element("div", "deeper", element("div", "faint", "By way of ", relay ? chip(relay) : name), ...below(fleet, group, depth + 1));
  });
  return [own.length > 0 && chips(own), ...deeper];
}

export function routeCards(fleet) {
  const never = fleet.members.filter((device) => !device.via);
  return [
    ...fleet.branches.map((branch) => element(
      "section", branch.broken ? "broken" : "", heading(fleet, branch), ...tally(branch), ...below(fleet, branch.devices, 1),
    )),
    never.length > 0 && element("section", "", element("b", "", "Not heard yet"), chips(never)),
    !fleet.members.length && element("section", "faint", "No device yet: run packmule invite."),
  ];
}
