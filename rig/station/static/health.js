// The instruments as they were last seen, their calibration dates, and the last self-test.
import { $, badge, html, say, t, word } from "./dom.js";
import { on, state } from "./link.js";

function dueCell([due, days = null]) {
  if (!due) return [];
  if (days === null) return [due];
  return [`${due} `, days < 0 ? badge("FAIL", t("OVERDUE")) : badge("INCONCLUSIVE", t("{days} days left", { days }))];
}

on(["health", "calibration"], () => {
  const { seen, instruments = [], silent = [], problems = [], proved, self_test: results = [] } = state.health;
  $("seen").textContent = seen ? t("as last seen, {seen}", { seen }) : t("checked at every run, and when an engineer takes control");
  say("problems", problems.join("\n"));
  const roles = new Set([...Object.keys(state.calibration), ...instruments.map((each) => each.role), ...silent]);
  $("instruments").replaceChildren(...[...roles].map((role) => {
    const found = instruments.find((each) => each.role === role);
    const model = found ? [`${[...new Set([found.maker, found.model])].join(" ")} `, found.emulated ? html("span", { class: "tag" }, t("emulated")) : ""] : [];
    const link = found ? badge("PASS", t("ANSWERED")) : silent.includes(role) ? badge("ERROR", t("NO ANSWER")) : badge("NOT_MEASURED", t("NOT TRIED"));
    const cells = [[word(role)], model, [found?.serial ?? ""], [link], dueCell(state.calibration[role] ?? [found?.calibration_due])];
    return html("tr", {}, ...cells.map((cell, index) => html("td", index === 1 ? {} : { class: "tight" }, ...cell)));
  }));
  $("proved").textContent = proved ?? t("none yet; every run begins with one");
  $("self-test").replaceChildren(...results.map((each) =>
    html("tr", each.verdict === "PASS" ? {} : { class: "flagged" },
      html("td", {}, each.title, html("small", {}, each.where)), html("td", {}, each.figures), html("td", { class: "tight" }, badge(each.verdict)))));
});
