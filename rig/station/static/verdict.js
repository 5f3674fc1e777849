// The verdict, with what is wrong and where.
import { $, fitted, html, t, word } from "./dom.js";
import { drawTrack } from "./track.js";

let shown = null, procedure = null;

// Letters, because crossings and blocks already have numbers.
const letter = (index) => (index < 26 ? "" : letter(Math.floor(index / 26) - 1)) + String.fromCharCode(65 + (index % 26));

const placed = (finding) => finding.position_mm !== null && finding.procedure in shown.tracks;

function draw() {
  if (!shown) return;
  const track = shown.tracks[procedure];
  $("verdict-track").toggleAttribute("hidden", !track);
  const findings = shown.findings.flatMap((each, index) =>
    placed(each) && each.procedure === procedure ? [[letter(index), each.position_mm, each.verdict]] : []);
  if (track) drawTrack($("verdict-track"), track, { findings, ruler: true });
}

function row(finding, index) {
  const pin = html("button", { "aria-label": t("Show {letter} on the track", { letter: letter(index) }) }, letter(index));
  pin.disabled = !placed(finding);
  pin.addEventListener("click", () => {
    procedure = finding.procedure;
    draw();
  });
  const several = shown.findings.some((other) => other.procedure !== finding.procedure);
  const title = `${several ? `${word(finding.procedure)}: ` : ""}${finding.title}`;
  const doubt = finding.verdict === "INCONCLUSIVE" ? ` ${t("(too close to call)")}` : "";
  const where = finding.where ? ` — ${finding.where}` : "";
  return html("li", { "data-outcome": finding.verdict }, pin, html("span", {}, html("b", {}, title), ` ${finding.figures}${doubt}${where}`));
}

export function showVerdict(verdict) {
  shown = verdict;
  $("verdict").hidden = !verdict;
  $("outcome").textContent = word(verdict?.outcome ?? "");
  if (!verdict) return;
  const { outcome, findings, diagnoses, run_id: run } = verdict;
  // What was left out matters where the unit might be released. The run's page lists it for every outcome.
  const untested = ["PASS", "INCONCLUSIVE"].includes(outcome) ? verdict.not_tested : [];
  const key = outcome.replace(" ", "_");
  $("verdict").dataset.outcome = key;
  $("verdict").classList.toggle("explained", Boolean(verdict.message || findings.length || diagnoses.length || untested.length));
  $("verdict").querySelector("use").setAttribute("href", `#${key}`);
  fitted("verdict-serial", verdict.serial);
  $("simulated").hidden = !verdict.simulated;
  $("meaning").textContent = verdict.meaning + (findings.length > 1 ? ` ${t("{count} findings.", { count: findings.length }).replace(" ", "\u00a0")}` : "");
  $("message").replaceChildren(...verdict.message.split("\n").filter(Boolean).map((line) => html("p", {}, line)));
  const many = findings.length + diagnoses.length + untested.length > 1;
  const width = verdict.message.replace(/[\u3000-\uffff]/g, "..").length; // a Japanese character is twice as wide
  $("verdict").classList.toggle("crowded", many || findings.some(placed) || width > 250);
  $("findings").replaceChildren(...findings.map(row));
  $("diagnoses").replaceChildren(...diagnoses.map((line) => html("p", {}, html("b", {}, t("DIAGNOSIS"), " "), line)));
  $("not-tested").replaceChildren(...untested.map((line) => html("p", {}, html("b", {}, t("NOT TESTED"), " "), line)));
  procedure = findings.find(placed)?.procedure;
  $("verdict").querySelector("footer").hidden = !run;
  if (run) {
    const tally = ["PASS", "FAIL", "INCONCLUSIVE"].includes(outcome) && t("{passed} of {required} passed", verdict);
    $("about").textContent = [tally, verdict.plan, verdict.order, verdict.finished.slice(0, 16), verdict.operator].filter(Boolean).join(" · ");
    $("open-run").href = `/runs/${run}`;
    $("certificate").href = `/runs/${run}/certificate`;
    const [open, issue] = outcome === "PASS" ? [t("Certificate"), t("Issue Certificate")] : [t("Report"), t("Issue Report")];
    $("certificate").textContent = verdict.certified ? open : issue;
  }
  draw();
}

new ResizeObserver(draw).observe($("verdict-track"));
