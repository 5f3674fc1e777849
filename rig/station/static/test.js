// The test screen: starting a run from a serial, and which of its views is shown.
import { $, t, toast } from "./dom.js";
import { changingJob } from "./job.js";
import { isOffline, on, refusalOf, state } from "./link.js";
import "./progress.js";
import "./prompt.js";
import { scans } from "./scanner.js";
import "./scope.js";
import { showVerdict } from "./verdict.js";

const NOT_STARTED = { outcome: "NOT STARTED", meaning: t("The unit was not tested.") };
const NO_REPLY = {
  outcome: "NO REPLY",
  meaning: t("The test may have begun."),
  message: t("The station's reply was lost. If the test has begun, it will be shown here. If not, scan the unit again."),
};

// A scan that the station's feed does not show yet. It hides the verdict before it, through a reload too,
// so that the last unit's PASS never stands as this one's.
let scan = JSON.parse(sessionStorage.getItem("scan"));
let waiting = false;
const standing = () => state.verdict?.run_id ?? JSON.stringify(state.verdict);

function remember(latest) {
  scan = latest;
  sessionStorage.setItem("scan", JSON.stringify(scan));
}

function refuse(serial, message) {
  $("serial").value = "";
  remember({ ...NOT_STARTED, serial, message, after: standing() });
  show();
}

function verdictToShow() {
  if (state.run || changingJob() || (scan && waiting)) return null;
  if (scan) return { ...scan, findings: [], diagnoses: [], tracks: {} };
  return $("serial").value.trim() && state.verdict?.outcome === "PASS" ? null : state.verdict;
}

function show() {
  if (!state.job) return;
  if (scan) scan.after ??= standing();
  if (scan && (state.run || scan.after !== standing())) remember(null);
  waiting &&= Boolean(scan);
  const wasHidden = $("scan").hidden, verdict = verdictToShow();
  $("running").hidden = !state.run;
  $("job").hidden = Boolean(state.run);
  $("change-job").hidden = changingJob();
  $("scan").hidden = Boolean(state.run) || changingJob();
  $("serial").readOnly = waiting;
  $("ready").hidden = Boolean($("scan").hidden || verdict);
  $("ready-title").textContent = scan ? t("Starting…") : state.job.problem ? t("Not ready") : t("Ready");
  $("ready-hint").textContent = scan?.serial ?? (state.job.problem ? "" : $("serial").value.trim() ? t("Press Enter to start.") : t("Mount the unit and scan its serial."));
  showVerdict(verdict);
  if ($("scan").hidden) $("serial").value = "";
  else if (wasHidden) $("serial").focus();
}

async function start() {
  const serial = $("serial").value.trim();
  // Emptied at once, so that a second click or a second Enter has nothing to start.
  $("serial").value = "";
  $("serial").focus();
  if (!serial) return;
  toast("");
  if (isOffline()) return refuse(serial, t("The screen had no connection to the station. Scan it again."));
  const mine = { ...NO_REPLY, serial, after: standing() };
  remember(mine);
  waiting = true;
  show();
  const refusal = await refusalOf("/scan", { serial, revision: state.job.revision, operator: state.me.name });
  if (!refusal) return;
  if (scan === mine) {
    waiting = false;
    if (refusal.status) remember({ ...mine, ...NOT_STARTED, message: refusal.why });
  } else if (refusal.status && state.verdict?.serial !== serial) toast(t("{serial} was not started. {why}", { serial, why: refusal.why }));
  show();
}

const usual = { ...scans };
Object.assign(scans, {
  box: () => $("serial"),
  whyNot() {
    if (state.run || waiting) return t("{serial} is still being tested.", state.run ?? scan);
    if (changingJob()) return t("Confirm the job, or cancel, before scanning a unit.");
    return state.job ? t("Only an operator or an engineer can start a run.") : t("The screen was not ready. Scan it again.");
  },
  taken(box, ended) {
    if (box === $("reply") && ended) box.select(); // so that typing replaces a scan that was not meant as the answer
    if (box !== $("serial")) return usual.taken(box, ended);
    if (ended) start();
    else if (/^(.{3,})\1+$/.test(box.value)) return t("It looks like one label read twice. If it is right, type it.");
  },
  dropped(why, box) {
    if (state.run || !(box === $("serial") || !state.job)) usual.dropped(box && changingJob() ? t("{why} To scan into a box, empty it first.", { why }) : why);
    else refuse("", t("That scan was not used. {why}", { why }));
  },
});

$("serial").addEventListener("input", show);
$("job-form").addEventListener("toggle", show);
$("scan").addEventListener("submit", (event) => {
  event.preventDefault();
  start();
});
on(["run", "verdict", "job"], show);
