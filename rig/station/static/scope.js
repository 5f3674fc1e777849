// The physics as it happens: the carriage on the track, the level and phase beneath it, and the tones.
import { drawChart } from "./chart.js";
import { $, html, spoken, t } from "./dom.js";
import { on, state } from "./link.js";
import { drawTrack, place, span } from "./track.js";

const MOVED_MM = 1;
const DEPTH_DB = 60;

// A point is [time in s, position in mm, each line's level in dBV, each line's phase in degrees or tone in kHz].
const moves = (points) => points.some((point) => Math.abs(point[1] - points[0][1]) > MOVED_MM);

function drawTraces() {
  const { trace, points, earlier, track } = state;
  const count = trace?.lines.length ?? 0;
  const shape = (head) => String([head?.lines, head?.tones_khz]);
  const alike = earlier && shape(earlier.trace) === shape(trace) && moves(earlier.points);
  // A sweep starts from rest, so for a moment it is taken to be like the one before.
  const along = Boolean(track) && (moves(points) || !points.length || (alike && points.at(-1)[0] < 0.3));
  const sets = [...(along && alike ? [["earlier", earlier.points]] : []), ["line", points]];
  const column = (first) => sets.flatMap(([kind, set]) =>
    Array.from({ length: count }, (_, n) => ({ kind: `${kind} series-${n}`, points: set.map((p) => [p[along ? 1 : 0], p[first + n]]) })));
  const levels = column(2);
  const peak = levels.reduce((most, line) => line.points.reduce((high, [, db]) => Math.max(high, db), most), -Infinity);
  const top = Number.isFinite(peak) ? Math.max(-30, Math.ceil(peak / 10) * 10) : 10;
  const from = points[0]?.[0] > 1 ? points[0][0] : 0;
  const xRange = along ? span(track) : [from, from + 2 ** Math.ceil(Math.log2(Math.max((points.at(-1)?.[0] ?? 1) - from, 0.06)))];
  const marks = along ? track.marks.map(([, mm]) => mm) : [];
  drawChart($("level"), { title: t("Level (dBV peak)"), xRange, yRange: [top - DEPTH_DB, top], marks, lines: levels });
  const axes = trace?.tones_khz ? toneAxis(trace.tones_khz) : phaseAxis(trace);
  $("phase").classList.toggle("tones", Boolean(trace?.tones_khz));
  drawChart($("phase"), { ...axes, xTitle: along ? "mm" : "s", xRange, marks, lines: column(2 + count) });
}

function phaseAxis(trace) {
  const against = trace?.reference ? t("Phase (°) against {reference}", trace) : t("Phase (°) with no reference: drift and data make it wander");
  const title = trace ? against : t("Phase (°)");
  return { title, yRange: [-135, 225], yTicks: [-90, 0, 90, 180], seam: 270 };
}

function toneAxis(khz) {
  const low = Math.min(...khz), high = Math.max(...khz), margin = 0.08 * (high - low) || 1;
  return { title: t("Strongest tone (kHz)"), yRange: [low - margin, high + margin], seam: 0 };
}

function draw() {
  drawTrack($("track"), state.track, { carriage: state.carriage, open: state.relays ?? [] });
  drawTraces();
}

let pending = false;
function drawSoon() {
  if (pending) return;
  pending = true;
  requestAnimationFrame(() => {
    pending = false;
    draw();
  });
}

on(["track", "carriage", "relays", "trace", "points"], drawSoon);
new ResizeObserver(drawSoon).observe($("level"));

on(["carriage"], () => ($("place").textContent = place(state.carriage, 0)));

on(["relays", "track"], () => {
  const relays = state.relays ?? [];
  const open = relays.filter((name) => state.track?.breaks[name]), rest = relays.filter((name) => !open.includes(name));
  const listed = (title, names) => (names.length ? `${title}: ${names.map(spoken).join(", ")} ` : "");
  $("relays").replaceChildren(html("b", {}, listed(t("Wire open"), open)), html("span", { class: "muted" }, listed(t("Relays on"), rest)));
});

on(["tones"], () => {
  const tones = state.tones ?? [];
  const chips = tones.filter((tone) => tone.on || tones.length <= 4).map((tone) => html("b", { class: tone.on ? "on" : "" }, tone.label));
  $("tones").replaceChildren(tones.some((tone) => tone.on) ? t("Sounding") : tones.length ? t("Silent") : t("Not listening"), ...chips);
});

on(["trace"], () => {
  $("capture").textContent = state.trace?.name ?? "";
  $("lines").replaceChildren(...(state.trace?.lines ?? []).map((name, n) => html("span", { class: `series-${n}` }, name)));
});
