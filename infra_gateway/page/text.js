// Words and elements. Nothing here parses HTML, so users' text stays text.

const CONTROLS = /[\p{Cc}\p{Zl}\p{Zp}\u202a-\u202e\u2066-\u2069]/gu;

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter(Boolean).map(
    (child) => (typeof child === "string" ? printable(child) : child),
  ));
  return made;
}

function printable(text) {
  return text.replace(CONTROLS, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export function size(bytes) {
  if (bytes < 1000) return `${bytes} B`;
  const power = Math.min(Math.floor(Math.log10(bytes / 0.99995) / 3), 4);
  return `${(bytes / 1000 ** power).toFixed(1)} ${" kMGT"[power]}B`;
}

// The two largest units, such as "5h 20m".
export function duration(seconds) {
  const whole = Math.round(Math.abs(seconds));
  const parts = [[whole / 86400, "d"], [whole / 3600 % 24, "h"], [whole / 60 % 60, "m"], [whole % 60, "s"]]
    .map(([count, unit]) => [Math.floor(count), unit]);
  const first = parts.findIndex(([count]) => count);
  if (first < 0) return "0s";
  return parts.slice(first, first + 2).filter(([count]) => count).map((part) => part.join("")).join(" ");
}

export const span = (className, ...children) => element("span", className, ...children);
export const row = (...children) => element("div", "row", ...children);
export const count = (number, thing) => `${number} ${thing}${number === 1 ? "" : "s"}`;
export const sentence = (text) => `${text.slice(0, 1).toUpperCase()}${text.slice(1)}.`;
export const date = (time) => (time ? new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }) : "at an unknown time");
// What stands between backticks is a command or a setting.
export const withCode = (text) => text.split("`").map((part, place) => (place % 2 ? element("code", "", part) : part));
export const ago = (seconds) => (seconds === null ? "never" : `${duration(seconds)} ago`);

export function link(hash, className, ...children) {
  return Object.assign(element("a", className, ...children), { href: `#${hash}` });
}

// Only what has changed is replaced, so that text can be selected and a link stays under a finger.
export function fill(id, children) {
  update(document.getElementById(id), children.filter(Boolean));
}

function update(parent, children) {
  children.forEach((child, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.cloneNode().isEqualNode(child.cloneNode())) update(old, [...child.childNodes]);
    else old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}
