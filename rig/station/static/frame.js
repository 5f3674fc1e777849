// What every screen has once someone is signed in: the banners, the scanner, and word of what is going on elsewhere.
import { scans } from "./scanner.js";
import { $, html, say, t } from "./dom.js";
import { on, state } from "./link.js";

const screen = document.body.dataset.screen;

function elsewhere() {
  const { run, prompt, manual } = state;
  if (run && screen !== "test") return ["/", prompt ? t("Testing {serial}: a question is waiting for an answer", run) : t("Testing {serial}", run)];
  const mine = screen === "bench" && manual?.engineer === $("me").textContent;
  if (manual && !mine) return ["/bench", t("{engineer} has manual control of the bench. Stop ends it.", manual)];
  return null;
}

on(["run", "prompt", "manual"], () => {
  $("stop").lastChild.textContent = state.run?.stopping ? t("Stopping") : t("Stop");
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

on(["notices"], () => {
  $("notices")?.replaceChildren(...state.notices.map(({ text, bad }) => html("p", { class: `notice ${bad ? "bad" : "warning"}` }, text)));
});

// Tabs share one sign-in, so another tab may have changed who this one acts for.
on(["me"], () => {
  if (state.me.name !== $("me").textContent || state.me.roles.join(" ") !== $("me").dataset.roles) location.reload();
});

// On the other screens Escape clears a search, and must not cost a run.
addEventListener("keydown", (event) => {
  if (event.key === "Escape" && !event.isComposing && screen !== "other") $("stop").click();
});

// On a page with a search for serials, a scan is a search.
const search = document.querySelector("[type=search][name=serial]");
if (search) Object.assign(scans, { box: () => search, taken: (box, ended) => void (ended && box.form.requestSubmit()) });
