// The phases of the run in progress, and the time that it has left.
import { $, fitted, html, say, spoken, t, word } from "./dom.js";
import { on, state } from "./link.js";

let rows = [], estimated = 0;

on(["run"], () => {
  const { serial = "", plan, order, operator, reference_unit: reference } = state.run ?? {};
  fitted("run-serial", serial);
  $("run-about").textContent = [reference && t("REFERENCE UNIT"), plan, order, operator].filter(Boolean).join(" · ");
});

on(["stages"], () => {
  const stages = state.stages ?? [];
  rows = stages.map(({ title, steps }) =>
    html("li", { class: "stage" }, html("span", {}, spoken(title)), html("small"), html("progress", { max: steps || 1 })));
  $("stages").replaceChildren(...stages.flatMap(({ procedure }, index) =>
    procedure === stages[index - 1]?.procedure ? [rows[index]] : [html("li", { class: "procedure" }, word(procedure)), rows[index]]));
});

on(["stages", "progress"], () => {
  const { stage = -1, steps_done: done = 0, fraction = 0 } = state.progress ?? {};
  $("overall").value = fraction;
  rows.forEach((row, index) => (row.className = `stage ${index < stage ? "done" : index === stage ? "now" : ""}`));
  if (rows[stage]) {
    const steps = state.stages[stage].steps;
    rows[stage].querySelector("small").textContent = steps > 1 ? `${done}/${steps}` : "";
    rows[stage].querySelector("progress").value = done;
    $("stages").scrollTop = rows[stage].offsetTop - $("stages").clientHeight / 3;
  }
  estimated = performance.now();
});

on(["doubts"], () => {
  const count = state.doubts?.length;
  say("doubts", count && (count > 1 ? t("{count} results have not passed", { count }) : t("1 result has not passed")));
});

function clock() {
  const { run, progress, prompt } = state;
  if (run?.stopping) return ["", t("Making the bench safe…")];
  if (prompt) return ["", t("Waiting for your answer")];
  if (!progress) return ["", t("Connecting to the bench…")];
  if (progress.fraction >= 1) return ["", t("Judging and signing…")];
  if (progress.left_s === null) return ["", t("Estimating the time left…")];
  const left = Math.max(1, Math.round(progress.left_s - (performance.now() - estimated) / 1000));
  return [`${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")}`, progress.rough ? t("left, at a guess") : t("left")];
}

function showClock() {
  [$("left").textContent, $("left-label").textContent] = clock();
}

on(["run", "progress", "prompt"], showClock);
setInterval(showClock, 500);
