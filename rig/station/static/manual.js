// An engineer's controls. The station takes them away unless this page keeps saying that it is there.
import { drawChart } from "./chart.js";
import { $, html, say, spoken, t, toast } from "./dom.js";
import { on, post, state } from "./link.js";
import { drawTrack, place } from "./track.js";

const LOOPBACK_RELAY = 0;
const mine = () => (state.manual?.engineer === $("me").textContent ? state.manual : null);
const number = (id) => ($(id).value === "" ? null : Number($(id).value));
let fixture = null, shown = {};

function when(id, type, action) {
  $(id)?.addEventListener(type, (event) => {
    event.preventDefault();
    action();
  });
}

when("take", "submit", () => post("/bench/take", { name: $("plan").value }));
when("release", "click", () => post("/bench/release"));
when("prove", "click", () => post("/bench/self-test"));
when("home", "click", () => post("/bench/home"));
when("goto", "submit", () => post("/bench/move", { position_mm: number("position"), gap_mm: number("gap") }));
when("play", "submit", () => post("/bench/play", { frequency_hz: number("frequency") * 1e3, amplitude_v: number("amplitude") }));
when("off", "click", () => post("/bench/play", { frequency_hz: 1e3, amplitude_v: 0 }));
when("fixture", "change", () => post("/bench/mount", { name: $("fixture").value }));
when("listen", "change", () => post("/bench/listen", { channel: number("channel"), range_v: number("range"), span_hz: number("span") }));
when("train", "change", async () => {
  const set = await post("/bench/training", { defect: $("defect").value, rig_fault: $("fault").value, lab: $("lab").value, pace: number("pace") });
  if (set) toast(t("Set for the next run."));
});
for (const button of document.querySelectorAll("[data-step]")) {
  button.addEventListener("click", () => post("/bench/move", { [button.dataset.axis]: Number(button.dataset.step), relative: true }));
}
setInterval(() => mine() && !document.hidden && post("/bench/present", {}, [409]), 2000);

const nameOf = (group, terminal) => Object.keys(group).find((name) => group[name] === terminal);

function fitControls(manual) {
  const { wiring } = manual;
  shown = {};
  $("fixture").replaceChildren(...manual.fixtures.map((name) => new Option(t("Fixture: {name}", { name }), name, false, name === manual.fixture)));
  $("channel").replaceChildren(...Array.from({ length: 8 }, (_, n) => new Option(`${n} ${spoken(nameOf(wiring.analog, n) ?? "")}`, n)));
  $("frequency").value = manual.carrier_hz / 1e3;
  $("relays").replaceChildren(...manual.contacts.map(([relay]) => {
    const name = relay === LOOPBACK_RELAY ? t("loop-back") : nameOf(wiring.relays, relay);
    const button = html("button", {}, `${relay}${name ? ` ${spoken(name)}` : ""}`);
    button.addEventListener("click", () => post("/bench/switch", { relay, energised: button.getAttribute("aria-pressed") !== "true" }));
    return button;
  }));
}

/** Put the settings in force into their boxes when they change, and otherwise leave what is being typed. */
function showSettings({ tone, listening }) {
  if (String(listening) !== String(shown.listening)) [$("channel").value, $("range").value, $("span").value] = listening;
  if (tone && String(tone) !== String(shown.tone)) [$("frequency").value, $("amplitude").value] = [tone[0] / 1e3, tone[1]];
  $("tone").textContent = tone ? t("Output 1 is on: {khz} kHz, {volts} V peak", { khz: tone[0] / 1e3, volts: tone[1] }) : t("Output 1 is off");
  shown = { tone, listening };
}

function showTrack() {
  const manual = mine();
  if (!manual?.contacts) return;
  const open = manual.contacts.filter(([, closed]) => closed).map(([relay]) => nameOf(manual.wiring.relays, relay));
  drawTrack($("track"), manual.track, { carriage: manual.carriage, open, ruler: true });
}

function showSpectrum() {
  const { span_hz: span = 250e3, levels_db: levels = [], peak_hz: hz, peak_v: volts, clipped } = state.spectrum ?? {};
  const points = levels.map((db, n) => [(((n + 0.5) / levels.length) * span) / 1e3, db]);
  drawChart($("spectrum"), { title: t("dBV peak"), xTitle: "kHz", xRange: [0, span / 1e3], yRange: [-100, 20], lines: [{ kind: "line series-0", points }] });
  const level = volts >= 0.1 ? `${volts.toFixed(3)} V` : `${(volts * 1e3).toFixed(2)} mV`;
  $("peak").textContent = clipped ? t("CLIPPED: choose a larger range") : levels.length ? t("strongest {level} at {khz} kHz", { level, khz: (hz / 1e3).toFixed(2) }) : t("no live reading");
}

on(["manual", "manual_ended", "run", "unsafe"], () => {
  const manual = mine();
  $("manual").hidden = !manual;
  $("take").hidden = Boolean(manual);
  $("take").querySelector("button").disabled = Boolean(state.run || state.manual);
  say("ended", (state.manual_ended?.bad || !state.unsafe) && state.manual_ended?.text);
  $("ended").classList.toggle("bad", Boolean(state.manual_ended?.bad));
  $("doing").textContent = manual?.doing ? `${manual.doing}…` : "";
  $("manual").setAttribute("aria-busy", Boolean(manual?.doing));
  if (!manual?.contacts) return void (fixture = null);
  if (manual.fixture !== fixture) fitControls(manual);
  fixture = manual.fixture;
  showSettings(manual);
  say("outcome", manual.problem || manual.note);
  $("outcome").classList.toggle("bad", Boolean(manual.problem));
  $("place").textContent = manual.homed ? place(manual.carriage, 2) : t("position unknown: press Home");
  for (const button of document.querySelectorAll("[data-step], #go")) button.disabled = !manual.homed;
  $("on").setAttribute("aria-pressed", Boolean(manual.tone));
  $("off").setAttribute("aria-pressed", !manual.tone);
  manual.contacts.forEach(([, closed], index) => $("relays").children[index].setAttribute("aria-pressed", closed));
  $("inputs").replaceChildren(...Object.entries(manual.wiring.static).map(([name, line]) =>
    html("span", { class: manual.inputs[line] ? "tag high" : "tag" }, `${spoken(name)}: ${manual.inputs[line] ? t("high") : t("low")}`)));
  showTrack();
});

on(["spectrum"], showSpectrum);
new ResizeObserver(() => (showTrack(), showSpectrum())).observe($("spectrum"));
