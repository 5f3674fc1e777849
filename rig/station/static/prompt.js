// A question to the operator. No choice has the focus or a letter key, and a scan's ending sends no typed
// answer, so a stray scan answers nothing.
import { $, fitted, html, icon, t, word } from "./dom.js";
import { on, post, state } from "./link.js";

const KEYS = ["F2", "F4"];
const GUARD_MS = 600; // the second half of a double click must not answer the next question
let shown = null;

function answer(text) {
  post(`/api/runs/${state.run.run_id}/answer`, { prompt_id: shown, answer: text });
}

function button(choice, index) {
  const judging = choice === "PASS" || choice === "FAIL";
  const made = html("button", { type: "button", "data-outcome": judging ? choice : "RUNNING" }, judging ? icon(choice) : "", word(choice));
  if (KEYS[index]) made.append(html("kbd", { "aria-hidden": true }, KEYS[index]));
  made.addEventListener("click", (event) => event.detail < 2 && answer(choice));
  return made;
}

on(["prompt"], () => {
  const { prompt } = state;
  $("prompt").hidden = !prompt;
  if (!prompt || prompt.prompt_id === shown) return;
  shown = prompt.prompt_id;
  const free = !prompt.choices.length;
  const buttons = free ? [html("button", { "data-outcome": "RUNNING" }, t("Enter"))] : prompt.choices.map(button);
  for (const each of buttons) each.disabled = true;
  setTimeout(() => buttons.forEach((each) => (each.disabled = false)), GUARD_MS);
  fitted("question", prompt.question);
  $("choices").replaceChildren(...buttons);
  Object.assign($("reply"), { hidden: !free, value: "" });
  queueMicrotask(() => $(free ? "reply" : "prompt").focus()); // by then the run's view is showing
});

$("prompt").addEventListener("submit", (event) => {
  event.preventDefault();
  answer($("reply").value.trim());
});

addEventListener("keydown", (event) => {
  const chosen = state.prompt && !event.repeat && !event.altKey && !event.ctrlKey && $("choices").children[KEYS.indexOf(event.key)];
  if (chosen) {
    event.preventDefault();
    chosen.click();
  }
});
