// The contact graph. It is laid out anew only when a node or a link appears, so it holds still.

import { duration } from "./text.js";

const CROWD = 40; // beyond that many nodes, only gateways are named, and the rest on hovering
const LETTER_PX = 7;
const WORK = 3e7; // pairs of nodes that one layout may visit

const places = new Map();
const everLinked = new Map();
let layoutKey = "";

// Fruchterman and Reingold's method, going on from the last layout.
function layOut(names, pairs) {
  const points = names.map((name, n) => {
    const radius = Math.sqrt(n + 1);
    if (!places.has(name)) places.set(name, { x: radius * Math.cos(2.4 * n), y: radius * Math.sin(2.4 * n) });
    return places.get(name);
  });
  const rounds = Math.max(Math.min(Math.floor(WORK / points.length ** 2), 300), 10);
  for (let round = rounds; round > 0; round--) {
    for (const p of points) {
      p.dx = -0.3 * p.x;
      p.dy = -0.45 * p.y;
      for (const q of points) {
        const square = (p.x - q.x) ** 2 + (p.y - q.y) ** 2 + 0.01;
        p.dx += (p.x - q.x) / square;
        p.dy += (p.y - q.y) / square;
      }
    }
    for (const [p, q] of pairs.map((pair) => pair.map((name) => places.get(name)))) {
      const [x, y] = [q.x - p.x, q.y - p.y].map((gap) => 0.5 * gap * Math.hypot(q.x - p.x, q.y - p.y));
      p.dx += x; p.dy += y; q.dx -= x; q.dy -= y;
    }
    for (const p of points) {
      const step = Math.min(0.5 * round / rounds / (Math.hypot(p.dx, p.dy) || 1), 0.3);
      p.x += p.dx * step;
      p.y += p.dy * step;
    }
  }
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children);
  return made;
}

function scale(values, length, margin) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const factor = Math.min((length - 2 * margin) / (high - low || 1), 160);
  return (value) => Math.round(length / 2 + (value - (low + high) / 2) * factor);
}

export function drawGraph(svg, nodes, allLinks) {
  const names = nodes.map((node) => node.name);
  const known = new Set(names);
  const links = allLinks.filter(({ a, b }) => known.has(a) && known.has(b));
  for (const { a, b } of links) everLinked.set([a, b].sort().join(" "), [a, b]);
  const key = `${names} ${everLinked.size}`;
  if (key !== layoutKey) layOut(names, [...everLinked.values()].filter((pair) => pair.every((n) => known.has(n))));
  layoutKey = key;

  svg.classList.toggle("tall", nodes.length > CROWD / 3);
  const x = scale(names.map((name) => places.get(name).x), svg.clientWidth, 48);
  const y = scale(names.map((name) => places.get(name).y), svg.clientHeight - 24, 16);
  const at = (name) => [x(places.get(name).x), y(places.get(name).y)];
  const crowded = nodes.length > CROWD;
  const fastest = Math.max(...links.map((link) => link.rate_per_s ?? 0)) || 1;
  const busy = new Set(links.filter((link) => link.connected).flatMap(({ a, b }) => [a, b]));

  const lines = links.sort((one, other) => one.connected - other.connected).map((link) => {
    const [[x1, y1], [x2, y2]] = [at(link.a), at(link.b)];
    const width = (link.connected ? 3.5 : 1 + 2 * Math.sqrt(link.rate_per_s / fastest)) / (crowded ? 3 : 1);
    const gap = link.rate_per_s ? `: every ${duration(1 / link.rate_per_s)}` : "";
    return shape(
      "line",
      { x1, y1, x2, y2, "stroke-width": width.toFixed(1), class: link.connected ? "connected" : "" },
      shape("title", {}, `${link.a} and ${link.b}${gap}`),
    );
  });
  const labels = [];
  const weight = (node) => 2 * node.gateway + node.connected;
  const marks = [...nodes].sort((one, other) => weight(other) - weight(one)).map((node) => {
    const group = shape(
      "g",
      { transform: `translate(${at(node.name)})`, class: node.connected || busy.has(node.name) ? "connected" : "away" },
      shape("title", {}, node.name),
      node.gateway ? shape("rect", { x: -10, y: -10, width: 20, height: 20, rx: 4 }) : shape("circle", { r: crowded ? 4 : 8 }),
    );
    const text = node.name.length > 16 ? `${node.name.slice(0, 7)}…${node.name.slice(-8)}` : node.name;
    const [left, top] = at(node.name);
    const half = text.length * LETTER_PX / 2;
    const clashes = labels.some((other) => Math.abs(other.left - left) < other.half + half && Math.abs(other.top - top) < 14);
    if (!clashes && (node.gateway || !crowded)) {
      labels.push({ left, top, half });
      group.append(shape("text", { y: 24 }, text), shape("text", { y: 37 }, node.note ?? ""));
    }
    return group;
  });
  return [...lines, ...marks.reverse()];
}
