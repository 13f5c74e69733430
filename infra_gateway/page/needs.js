// What needs the operator today: one entry for each thing to do, however many devices it concerns.

import { chips, deviceLink, grouped, heard, isOverdue, searchLink } from "./fleet.js";
import { count, duration, element } from "./text.js";

const CAUSES = 3;

const need = (tone, title, ...rest) => element("li", `need ${tone}-edge`, element("b", "", ...title), ...rest);
const cure = (text) => element("div", "faint", `${text[0].toUpperCase()}${text.slice(1)}.`);
const have = (devices) => `${count(devices.length, "device")} ${devices.length === 1 ? "has" : "have"}`;

function silences(fleet) {
  const behind = grouped(fleet.members.filter(isOverdue), (device) => fleet.blame(device));
  const alone = (behind.get(undefined) ?? []).filter(({ name }) => !behind.has(name));
  behind.delete(undefined);
  const ferries = [...behind].sort((a, b) => b[1].length - a[1].length).map(([name, devices]) => {
    const ferry = fleet.byName.get(name);
    const what = ferry?.state === "revoked" ? "is revoked" : ferry?.overdue ? `was last heard ${heard(ferry)}` : "has not come";
    return need(
      "bad", [fleet.carrier(name), ` ${what}, and ${have(devices)} gone silent behind it`],
      cure("they may well be sound: find this ferry, or send another"),
      chips(devices, `overdue via:${name}`),
    );
  });
  const lines = alone.slice(0, CAUSES).map((device) => element(
    "div", "", deviceLink(device.name), `: no word for ${duration(device.heard_s)}, where ${duration(device.usual_gap_s)} is usual`,
  ));
  const others = alone.length > CAUSES && chips(alone.slice(CAUSES), "overdue");
  const advice = alone[0]?.problems.find(({ kind }) => kind === "overdue").cure;
  return [...ferries, advice && need("bad", [`${have(alone)} gone silent`], ...lines, others, cure(advice))];
}

function problems(fleet) {
  const all = fleet.members.flatMap((device) => device.problems.map((problem) => ({ ...problem, device })));
  return [...grouped(all.filter(({ kind }) => kind !== "overdue"), ({ kind }) => kind)].map(([kind, found]) => {
    const shown = found.slice(0, CAUSES);
    const devices = [...new Set(found.map(({ device }) => device))];
    const others = devices.filter((device) => !shown.some((each) => each.device === device));
    const lines = [...grouped(shown, (each) => each.cure)].flatMap(([advice, alike]) => [
      ...alike.map(({ device, cause }) => element("div", "", deviceLink(device.name), `: ${cause}`)),
      advice && cure(advice),
    ]);
    return need("bad", [`${have(devices)} a problem: `, searchLink(`problem:${kind}`, kind)], ...lines, others.length > 0 && chips(others, `problem:${kind}`));
  });
}

export function needs(fleet) {
  const late = fleet.members.filter(({ state }) => state === "late");
  const never = fleet.members.filter(({ state }) => state === "never");
  const discarding = fleet.members.filter(({ discarded_files: files }) => files > 0);
  const discarded = discarding.reduce((sum, { discarded_files: files }) => sum + files, 0);
  return [
    ...silences(fleet),
    ...problems(fleet),
    late.length && need("warn", [`${have(late)} files past their deadline`], chips(late, "state:late"), cure("they still travel: if it lasts, send ferries more often, or configure a longer deadline")),
    discarding.length && need("faint", [`${have(discarding)} discarded ${count(discarded, "file")} for room`], chips(discarding, ""), cure("to keep more, send larger carriers, or send them more often")),
    never.length && need("faint", [`${have(never)} not been heard yet`], chips(never, "state:never"), cure("check that each has joined and runs, and that a ferry has been there")),
  ].filter(Boolean);
}
