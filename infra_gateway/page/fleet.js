// The devices, arranged by who depends on whom, and the small ways of showing one.

import { ago, element, link, span } from "./text.js";

export const TONES = { overdue: "bad", problem: "bad", never: "faint", late: "warn", ok: "good", revoked: "faint" };
const MARKS = { overdue: "✕ ", problem: "! ", never: "? ", late: "• " }; // so that colour is not the only sign
const CHIPS = 12;
const STATES = Object.keys(TONES);
const inOrder = new Intl.Collator([], { numeric: true }).compare; // cam-2 before cam-10

export const isNewCard = (device) => device.replaced && device.state === "never";
export const heard = (device) => (isNewCard(device) ? "Replaced, not heard yet" : device.connected ? "now" : ago(device.heard_s));
export const isOverdue = (device) => device.state === "overdue";
export const deviceLink = (name, className = "", text = name) => link(`device/${encodeURIComponent(name)}`, className, text);
export const searchLink = (words, text) => link(`devices/${encodeURIComponent(words)}`, "", text);
export const chip = ({ name, state }) => deviceLink(name, `chip ${state}`, (MARKS[state] ?? "") + name);

// With words to search for, only the first few, and a link to the rest.
export function chips(devices, words) {
  devices = [...devices].sort((a, b) => STATES.indexOf(a.state) - STATES.indexOf(b.state) || inOrder(a.name, b.name));
  const shown = words && devices.length > CHIPS + 1 ? devices.slice(0, CHIPS) : devices;
  const more = shown !== devices && searchLink(words, `and ${devices.length - CHIPS} more`);
  return element("div", "chips", ...shown.map(chip), more);
}

export function grouped(things, keyOf) {
  const groups = new Map();
  for (const thing of things) {
    const key = keyOf(thing);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(thing);
  }
  return groups;
}

export class Fleet {
  constructor(devices, gateway) {
    this.gateway = gateway;
    this.all = devices; // the worst first
    this.members = devices.filter((device) => device.state !== "revoked");
    this.byName = new Map(devices.map((device) => [device.name, device]));
    const known = this.members.filter((device) => device.via);
    this.branches = [...grouped(known, (device) => device.via)].map(([name, group]) => this.branch(name, group));
    this.branches.sort((a, b) => b.broken - a.broken || b.overdue - a.overdue || inOrder(a.name, b.name));
  }

  isGateway(name) {
    return name === this.gateway || Boolean(this.byName.get(name)?.edge);
  }

  // Those that carried the last word of a device, from the gateway outwards.
  path(device) {
    if (!device.via) return [];
    const last = device.route.lastIndexOf(device.via);
    const before = this.isGateway(device.via) || last < 0 ? [] : device.route.slice(0, last).reverse();
    return [device.via, ...before];
  }

  dependants(name) {
    return this.members.filter((device) => this.path(device).includes(name));
  }

  // A stick or a pass sends no word of its own, so it is known by the silence of all that it served.
  branch(name, devices) {
    const [relay, overdue] = [this.byName.get(name), devices.filter(isOverdue).length];
    const broken = relay ? relay.overdue || relay.state === "revoked" : name !== this.gateway && overdue > 1 && overdue === devices.length;
    return { name, relay, devices, overdue, broken };
  }

  // The silent carrier nearest to the gateway, which would explain a device's own silence.
  blame(device) {
    if (this.branches.find(({ name }) => name === device.via)?.broken) return device.via;
    return this.path(device).find((name) => this.byName.get(name)?.overdue);
  }

  // A carrier that is a device has a view; a stick has only those that it serves.
  carrier(name) {
    if (name === this.gateway) return span("", name);
    return this.byName.has(name) ? deviceLink(name) : searchLink(`via:${name}`, name);
  }
}
