// The test screen: scanning, and which of its three views is shown.
import { $, say } from "./dom.js";
import { on, post, state } from "./link.js";
import "./progress.js";
import "./prompt.js";
import "./scope.js";
import { showVerdict } from "./verdict.js";

const DETAILS = ["order", "customer", "conditions"];
let unsent = null; // a scan that never reached the station

function show() {
  const wasHidden = $("scan").hidden;
  if (state.run) unsent = null;
  const verdict = unsent ?? state.verdict;
  $("running").hidden = !state.run;
  $("scan").hidden = Boolean(state.run);
  $("ready").hidden = Boolean(state.run || verdict);
  showVerdict(state.run ? null : verdict);
  if (wasHidden && !state.run) $("serial").focus();
  summarise();
}

function summarise() {
  const given = DETAILS.filter((name) => $(name).value).map((name) => `${name}: ${$(name).value}`);
  say("job-summary", [...($("reference").checked ? ["REFERENCE UNIT"] : []), ...given].join(" · "));
}

function showDetails(open) {
  $("job").hidden = !open;
  $("more").setAttribute("aria-expanded", open);
}

for (const name of ["plan", ...DETAILS]) $(name).value = sessionStorage.getItem(name) ?? $(name).value;
if (!$("plan").value) $("plan").value = $("plan").querySelector("[selected]")?.value;

$("scan").addEventListener("change", ({ target }) => {
  if (["plan", ...DETAILS].includes(target.id)) sessionStorage.setItem(target.id, target.value);
  summarise();
});
$("more").addEventListener("click", () => showDetails($("job").hidden));

$("scan").addEventListener("submit", async (event) => {
  event.preventDefault();
  const serial = $("serial").value.trim();
  // Emptied at once, so that a second click or a second Enter has nothing to start.
  $("serial").value = "";
  $("serial").focus();
  showDetails(false);
  if (!serial) return;
  const job = Object.fromEntries(DETAILS.map((name) => [name, $(name).value]));
  const before = state.verdict;
  const started = await post("/api/runs", { serial, plan: $("plan").value, reference_unit: $("reference").checked, ...job }, [422]);
  if (started) $("reference").checked = false;
  else if (!state.run && state.verdict === before) {
    // The last unit's PASS must not stand as this one's.
    const message = before?.serial === serial && !before.run_id ? before.message : "The station did not take the scan. Scan it again.";
    unsent = { outcome: "NOT STARTED", meaning: "The unit was not tested.", serial, message, findings: [], tracks: {} };
    show();
  }
  summarise();
});

// A scanner types wherever the focus happens to be, so its first character brings the focus back.
addEventListener("keydown", (event) => {
  const typing = event.target.matches("input:not([type=checkbox])");
  const plain = event.key.length === 1 && event.key !== " " && !event.ctrlKey && !event.metaKey;
  if (plain && !typing && !state.run) $("serial").focus();
}, true);

let known;
on(["run", "verdict"], () => {
  if (JSON.stringify(state.verdict) !== known) unsent = null;
  known = JSON.stringify(state.verdict);
  show();
});
