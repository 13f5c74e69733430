// What needs the operator today: one entry for each thing to do, however many devices it concerns.

import { lacking, some } from "./files.js";
import { chips, deviceLink, grouped, heard, isNewCard, isOverdue, searchLink } from "./fleet.js";
import { count, duration, element, sentence, withCode } from "./text.js";

const CAUSES = 3;

const need = (tone, title, ...rest) => element("li", `need ${tone}-edge`, element("b", "", ...title), ...rest);
const cure = (text) => element("div", "faint", ...withCode(sentence(text)));
const have = (devices) => `${count(devices.length, "device")} ${devices.length === 1 ? "has" : "have"}`;

function silences(fleet) {
  const behind = grouped(fleet.members.filter(isOverdue), (device) => fleet.blame(device));
  const alone = (behind.get(undefined) ?? []).filter(({ name }) => !behind.has(name));
  behind.delete(undefined);
  const carriers = [...behind].sort((a, b) => b[1].length - a[1].length).map(([name, devices]) => {
    const relay = fleet.byName.get(name);
    const what = relay?.state === "revoked" ? "is revoked" : relay?.overdue ? `was last heard ${heard(relay)}` : "has not come";
    return need(
      "bad", [fleet.carrier(name), ` ${what}, and ${have(devices)} gone silent behind it`],
      cure("they may well be sound: find this carrier, or someone must go there with another"),
      chips(devices, `overdue via:${name}`),
    );
  });
  const lines = alone.slice(0, CAUSES).map((device) => element(
    "div", "", deviceLink(device.name), `: no word for ${duration(device.heard_s)}, where ${duration(device.usual_gap_s)} is ${device.gap_basis}`,
  ));
  const others = alone.length > CAUSES && chips(alone.slice(CAUSES), "overdue");
  const advice = alone[0]?.problems.find(({ kind }) => kind === "overdue").cure;
  return [...carriers, advice && need("bad", [`${have(alone)} gone silent`], ...lines, others, cure(advice))];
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

function unheard(fleet) {
  const never = fleet.members.filter(({ state }) => state === "never");
  const steps = [
    "on each device, run `packmule join NAME.invite`, and start it with `packmule service install`",
    "here, run `packmule carry DIR` on a stick, or `packmule pass NAME` for a phone",
    "someone must go there with it; when the stick is back, run `packmule carry DIR` again",
  ];
  return [...grouped(never, isNewCard)].map(([replaced, devices]) => need(
    "faint", [replaced ? `Replaced, not heard yet: ${count(devices.length, "device")}` : `${have(devices)} not been heard yet`],
    chips(devices, "state:never"), ...steps.map(cure),
  ));
}

function sentDown({ outgoing, ended }) {
  const late = outgoing.filter((item) => item.late);
  const expired = ended.filter((item) => item.state === "expired" && item.remaining_s !== null); // it can still be retried
  const lines = (items) => items.slice(0, CAUSES).map((item) => element("div", "", element("bdi", "", item.name), `: not confirmed by ${some(lacking(item))}`));
  return [
    late.length && need(
      "warn", [`${count(late.length, "file")} for devices ${late.length === 1 ? "is" : "are"} late`], ...lines(late),
      cure(`someone must go there with a relay, a stick or a phone; or give up with \`packmule cancel ${late[0].id.slice(0, 8)}\``),
    ),
    expired.length && need(
      "warn", [`${count(expired.length, "file")} for devices expired`], ...lines(expired),
      cure(`to send it anew, run \`packmule retry ${expired[0].id.slice(0, 8)}\` within a day`),
    ),
  ];
}

export function needs(fleet, view) {
  const late = fleet.members.filter(({ states }) => states.includes("late"));
  const discarding = fleet.members.filter(({ discarded_files: files }) => files > 0);
  const discarded = discarding.reduce((sum, { discarded_files: files }) => sum + files, 0);
  return [
    ...silences(fleet),
    ...problems(fleet),
    late.length && need(
      "warn", [`${have(late)} files past their deadline`], chips(late, "state:late"),
      cure("they have not arrived yet: someone must go there more often, or run `packmule configure NAME deadline=TIME` for later files"),
    ),
    ...sentDown(view),
    discarding.length && need("faint", [`${have(discarding)} discarded ${count(discarded, "file")} for room`], chips(discarding, ""), cure("to keep more, someone must go there more often, or with a larger stick")),
    ...unheard(fleet),
  ].filter(Boolean);
}
