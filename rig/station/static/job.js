// The station's job: shown large, and changed only by Confirm, which no scan and no Enter in a box can press.
import { $, fitted, say, t, toast } from "./dom.js";
import { on, refusalOf, state } from "./link.js";

const DETAILS = ["order", "part", "lot", "customer", "conditions"];
let revision = null; // of the job that the open form is to replace

export const changingJob = () => !$("job-form").hidden;

function setOpen(open) {
  if (open === changingJob()) return;
  $("job-form").hidden = !open;
  $("job-form").dispatchEvent(new Event("toggle"));
}

function option({ name, revision, problem }) {
  return new Option(problem ? t("{name} (has a mistake)", { name }) : t("{name}, rev. {revision}", { name, revision }), name);
}

$("change-job").addEventListener("click", async () => {
  const { job } = state;
  revision = job.revision;
  for (const name of DETAILS) $(name).value = job[name];
  $("job-form").elements.language.value = job.language;
  $("reference").checked = job.reference_unit;
  $("plan").replaceChildren(new Option(job.plan, job.plan));
  say("job-refusal", "");
  setOpen(true);
  $("order").focus();
  $("order").select();
  const plans = await fetch("/api/plans").then((reply) => (reply.ok ? reply.json() : null), () => null);
  if (!plans) return say("job-refusal", t("The list of plans could not be had. Cancel, and try again."));
  $("plan").replaceChildren(...plans.map(option));
  $("plan").value = job.plan;
});

$("confirm-job").addEventListener("click", async () => {
  if (!$("job-form").reportValidity()) return;
  const details = Object.fromEntries(["plan", ...DETAILS].map((name) => [name, $(name).value]));
  $("confirm-job").disabled = true;
  const refusal = await refusalOf("/job", { ...details, language: $("job-form").elements.language.value, reference_unit: $("reference").checked, revision });
  $("confirm-job").disabled = false;
  say("job-refusal", refusal?.why);
  if (refusal?.status === 409) revision = state.job.revision;
  if (refusal) return;
  setOpen(false);
  toast(t("The job is set."));
});

$("cancel-job").addEventListener("click", () => setOpen(false));
$("job-form").addEventListener("keydown", (event) => event.key === "Escape" && setOpen(false));
on(["run"], () => state.run && setOpen(false));

on(["job"], () => {
  const { job } = state;
  fitted("job-plan", job.plan);
  fitted("job-order", job.order || t("none"));
  say("job-rest", [job.part && t("Part {part}", job), job.lot && t("Lot {lot}", job), job.customer, job.conditions].filter(Boolean).join(" · "));
  $("job-reference").hidden = !job.reference_unit;
  say("job-problem", job.problem);
});
