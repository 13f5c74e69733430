// The whole record of deliveries, a page at a time.

import { deliveryRow } from "./files.js";
import { element, link } from "./text.js";

const PAGE = 50;

// The address of a page is #files/WORDS/DEVICE/BEFORE.
export const filesHash = (...place) => ["files", ...place.map(encodeURIComponent)].join("/");

// One more than a page is asked for, to learn whether there is another.
export function recordRoute([words = "", device = "", before = ""]) {
  return `deliveries?${new URLSearchParams({ limit: PAGE + 1, logs: "whole", name: words.trim(), device, ...(before && { before }) })}`;
}

export function recordRows(deliveries, gateway, [words = "", device = "", before = ""]) {
  if (!deliveries) return [element("li", "faint", "Looking…")];
  const shown = deliveries.slice(0, PAGE);
  const older = deliveries.length > PAGE && link(filesHash(words, device, shown.at(-1).serial), "", "Older files");
  const newest = before && link(filesHash(words, device), "", "Newest files");
  return [
    ...shown.map((item) => deliveryRow(item, gateway)),
    !shown.length && element("li", "faint", words ? "No file of that name has arrived." : "None yet."),
    (older || newest) && element("li", "row", newest, older),
  ];
}
