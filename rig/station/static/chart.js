// Line charts in SVG, drawn in pixels. Charts and the track share their margins, so positions line up.
import { svg } from "./dom.js";

export function frame(node, [from, to]) {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const { width, height } = node.getBoundingClientRect();
  const left = 2.6 * rem, right = width - 1.4 * rem;
  return { rem, width, height, left, right, x: (value) => left + ((value - from) / (to - from)) * (right - left) };
}

/** Round values from `from` to `to`, no more than about `most`. */
export function ticks(from, to, most) {
  const least = (to - from) / Math.max(most, 1), power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
  const found = [];
  for (let n = Math.ceil(from / step); n * step <= to + step * 1e-9; n++) found.push(Number((n * step).toPrecision(9)));
  return found;
}

export const label = (text, x, y, anchor = "middle", kind = "") =>
  svg("text", { x, y, "text-anchor": anchor, class: kind }, String(text).replace(/^-/, "−"));

/** Each line has a `kind` and [x, y] `points`. It breaks at a null y, and where y jumps by over `seam`. */
export function drawChart(node, { title, xRange, yRange, yTicks, xTitle, marks = [], lines, seam = Infinity }) {
  const { rem, height, left, right, x } = frame(node, xRange);
  if (!height) return;
  const top = 1.35 * rem, bottom = height - (xTitle ? 1.2 : 0.45) * rem;
  const [low, high] = yRange;
  const y = (value) => bottom - ((Math.min(high, Math.max(low, value)) - low) / (high - low)) * (bottom - top);
  const parts = [label(title, left, 0.9 * rem, "start", "title")];
  for (const value of yTicks ?? ticks(low, high, (bottom - top) / (1.2 * rem))) {
    parts.push(svg("path", { class: "grid", d: `M${left} ${y(value)}H${right}` }));
    parts.push(label(value, left - 0.4 * rem, y(value) + 0.25 * rem, "end"));
  }
  for (const value of marks) parts.push(svg("path", { class: "mark", d: `M${x(value)} ${top}V${bottom}` }));
  if (xTitle) {
    const clear = ticks(...xRange, (right - left) / (4 * rem)).filter((value) => x(value) < right - 1.6 * rem);
    parts.push(...clear.map((value) => label(value, x(value), height - 0.2 * rem)));
    parts.push(label(xTitle, right + 1.4 * rem, height - 0.2 * rem, "end"));
  }
  for (const { kind, points } of lines) {
    let d = "", before = null;
    for (const [across, up] of points) {
      const shown = up !== null && across >= xRange[0] && across <= xRange[1];
      if (shown) d += `${before === null || Math.abs(up - before) > seam ? "M" : "L"}${x(across).toFixed(1)} ${y(up).toFixed(1)}`;
      before = shown ? up : null;
    }
    parts.push(svg("path", { class: kind, d }));
  }
  node.replaceChildren(...parts);
}
