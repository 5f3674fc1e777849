// A scan that comes while none can be taken. It is dropped whole, and the operator is told: its tail must not
// become a serial when the run ends, nor its Enter press a button.
import { $, toast } from "./dom.js";
import { state } from "./link.js";

const PAUSE_MS = 1000;
let lastKey = -Infinity;

function hindrance() {
  if (state.run) return `${state.run.serial} is still being tested.`;
  if ($("serial").matches(":disabled")) return "Only an operator or an engineer can start a run.";
  return $("scan").hidden ? "The screen was not ready." : "";
}

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey) return;
  const begun = event.timeStamp - lastKey < PAUSE_MS, ends = event.key === "Enter";
  const begins = event.key.length === 1 && event.key !== " " && event.target !== $("reply") && hindrance();
  if (!begins && !(begun && (ends || event.key.length === 1))) return;
  event.preventDefault();
  lastKey = ends ? -Infinity : event.timeStamp;
  if (!begun) toast(`That scan was not used. ${hindrance()}`);
}, true);
