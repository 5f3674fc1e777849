// The track from above, with the carriage, the wires that relays have opened, and any findings.
import { frame, label, ticks } from "./chart.js";
import { svg, t } from "./dom.js";

const extent = (track, axis) =>
  track.wires
    .flatMap(([, path]) => path)
    .reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]);

/** The stretch of track to show, in mm. */
export function span(track) {
  if (!track?.wires.length) return [0, 1600];
  const [low, high] = extent(track, 0), margin = 0.05 * (high - low);
  return [low - margin, high + margin];
}

/** `findings` are [name, position in mm, verdict]. With `ruler`, positions are written along the bottom. */
export function drawTrack(node, track, { carriage, open = [], findings = [], ruler = false }) {
  const range = span(track);
  const { rem, height, left, right, x } = frame(node, range);
  if (!height) return;
  const within = (mm) => x(Math.min(range[1], Math.max(range[0], mm)));
  const top = (findings.length ? 2 : 1.6) * rem, bottom = height - (ruler ? 1.6 : 0.7) * rem;
  const parts = [];
  if (track) {
    const [low, high] = extent(track, 1), middle = (top + bottom) / 2, half = Math.min(bottom - top, 4 * rem) / 2;
    const y = (mm) => middle - ((2 * mm - low - high) / (high - low || 1)) * half;
    let clear = -Infinity;
    for (const [name, mm] of track.marks) {
      parts.push(svg("path", { class: "mark", d: `M${x(mm)} ${1.1 * rem}V${bottom + 0.5 * rem}` }));
      if (x(mm) > clear) {
        parts.push(label(name, x(mm), 0.85 * rem));
        clear = x(mm) + 0.55 * rem * (name.length + 0.5);
      }
    }
    track.wires.forEach(([name, path], index) => {
      const d = `M${path.map(([along, across]) => `${x(along).toFixed(1)} ${y(across).toFixed(1)}`).join("L")}`;
      parts.push(svg("path", { class: index % 2 ? "wire other" : "wire", d }, svg("title", {}, name)));
    });
    for (const [along, across] of open.map((name) => track.breaks[name]).filter(Boolean)) {
      const r = 0.55 * rem, blade = svg("path", { d: `M${-r} 0L${0.7 * r} ${-0.8 * r}M${0.4 * r} 0H${r}` });
      parts.push(svg("g", { class: "break", transform: `translate(${x(along)} ${y(across)})` }, svg("circle", { r: 1.2 * r }), blade));
    }
  } else {
    parts.push(label(t("The track appears once the rig has proved itself."), (left + right) / 2, height / 2));
  }
  if (ruler && track) {
    const shown = ticks(...range, (right - left) / (5 * rem));
    parts.push(...shown.map((mm, index) => label(index === shown.length - 1 ? `${mm} mm` : mm, x(mm), height - 0.3 * rem)));
  }
  let pinned = -Infinity;
  for (const [name, mm, verdict] of [...findings].sort((a, b) => a[1] - b[1])) {
    pinned = Math.max(within(mm), pinned + 1.6 * rem);
    const pin = svg("path", { d: `M${pinned} ${0.9 * rem}L${within(mm)} ${top}V${bottom + 0.4 * rem}` });
    const head = svg("circle", { cx: pinned, cy: 0.85 * rem, r: 0.75 * rem });
    parts.push(svg("g", { class: "finding", "data-outcome": verdict }, pin, head, label(name, pinned, 1.17 * rem)));
  }
  if (carriage && track) {
    const at = within(carriage.position_mm), from = top - 0.45 * rem, tall = bottom - top + 0.9 * rem;
    const body = svg("rect", { x: at - 0.7 * rem, y: from, width: 1.4 * rem, height: tall, rx: 0.25 * rem });
    parts.push(svg("g", { class: "carriage" }, body, svg("path", { d: `M${at} ${from}v${tall}` })));
  }
  node.replaceChildren(...parts);
}

export const place = (carriage, digits) =>
  carriage ? t("{x} mm, gap {gap} mm", { x: carriage.position_mm.toFixed(digits), gap: carriage.gap_mm.toFixed(digits) }).replace("-", "−") : "";
