// What every screen has: Stop, the banners, and word of what is going on elsewhere.
import { $, say } from "./dom.js";
import { on, post, state } from "./link.js";

const screen = document.body.dataset.screen;

function stop() {
  if (state.run) post(`/api/runs/${state.run.run_id}/abort`, {}, [404]);
  else if (state.manual) post("/bench/release");
}

function elsewhere() {
  const { run, prompt, manual } = state;
  if (run && screen !== "test") return ["/", `Testing ${run.serial}${prompt ? ": a question is waiting for an answer" : ""}`];
  const mine = screen === "bench" && manual?.engineer === $("me").textContent;
  if (manual && !mine) return ["/bench", `${manual.engineer} has manual control of the bench. Stop ends it.`];
  return null;
}

on(["run", "prompt", "manual"], () => {
  $("stop").disabled = !state.run && !state.manual;
  $("stop").lastChild.textContent = state.run?.stopping ? "Stopping" : "Stop";
  const news = elsewhere();
  $("elsewhere").hidden = !news;
  if (news) Object.assign($("elsewhere").firstChild, { href: news[0], textContent: news[1] });
});

on(["emulated", "training"], () => {
  $("emulated").hidden = !state.emulated;
  $("training").hidden = !state.training;
});

on(["unsafe"], () => say("unsafe", state.unsafe));
on(["disk"], () => say("disk", state.disk));

$("stop").addEventListener("click", stop);

// On the other screens Escape clears a search, and must not cost a run.
addEventListener("keydown", (event) => {
  if (event.key === "Escape" && !event.isComposing && screen !== "other") stop();
});

for (const button of document.querySelectorAll("[data-confirm]")) {
  button.addEventListener("click", (event) => confirm(button.dataset.confirm) || event.preventDefault());
}
