// The test screen: scanning, and which of its three views is shown.
import { $, say, toast } from "./dom.js";
import { on, refusalOf, state } from "./link.js";
import "./progress.js";
import "./prompt.js";
import "./scope.js";
import "./stray.js";
import { showVerdict } from "./verdict.js";

const DETAILS = ["order", "customer", "conditions"];
const UNANSWERED = "The station did not take the scan. Scan it again.";

// A scan that the station's feed does not show yet. It hides the verdict before it, through a reload too,
// so that the last unit's PASS never stands as this one's.
let scan = JSON.parse(sessionStorage.getItem("scan"));
let waiting = false;
const standing = () => state.verdict?.run_id ?? JSON.stringify(state.verdict);

function remember(latest) {
  scan = latest;
  sessionStorage.setItem("scan", JSON.stringify(scan));
}

function verdictToShow() {
  if (state.run || (scan && waiting)) return null;
  if (scan) return { outcome: "NOT STARTED", meaning: "The unit was not tested.", ...scan, findings: [], tracks: {} };
  return $("serial").value.trim() && state.verdict?.outcome === "PASS" ? null : state.verdict;
}

function show() {
  if (scan && (state.run || scan.after !== standing())) remember(null);
  const wasHidden = $("scan").hidden, verdict = verdictToShow();
  $("running").hidden = !state.run;
  $("scan").hidden = Boolean(state.run);
  $("ready").hidden = Boolean(state.run || verdict);
  $("ready-title").textContent = scan ? "Starting…" : "Ready";
  $("ready-hint").textContent = scan?.serial ?? ($("serial").value.trim() ? "Press Enter to start." : "Mount the unit and scan its serial.");
  showVerdict(verdict);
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

$("serial").addEventListener("input", show);

$("scan").addEventListener("submit", async (event) => {
  event.preventDefault();
  const serial = $("serial").value.trim();
  if (!serial && $("job").contains(document.activeElement)) toast("That went into the job details. Now scan the serial.");
  // Emptied at once, so that a second click or a second Enter has nothing to start.
  $("serial").value = "";
  $("serial").focus();
  showDetails(false);
  if (!serial) return;
  const job = Object.fromEntries(DETAILS.map((name) => [name, $(name).value]));
  const mine = { serial, after: standing(), message: UNANSWERED };
  toast("");
  remember(mine);
  waiting = true;
  show();
  const refusal = await refusalOf("/api/runs", { serial, plan: $("plan").value, reference_unit: $("reference").checked, ...job });
  if (!refusal) $("reference").checked = false;
  else if (scan === mine) {
    remember({ ...mine, message: refusal.status === 401 ? UNANSWERED : refusal.why });
    waiting = false;
  } else if (refusal.status !== 422) toast(`${serial} was not started. ${refusal.why}`);
  show();
});

// A scanner types wherever the focus happens to be, so its first character brings the focus back.
addEventListener("keydown", (event) => {
  const typing = event.target.matches("input:not([type=checkbox])");
  const plain = event.key.length === 1 && event.key !== " " && !event.ctrlKey && !event.metaKey;
  if (plain && !typing && !state.run && !event.defaultPrevented) $("serial").focus();
}, true);

on(["run", "verdict"], show);
