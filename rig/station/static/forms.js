// Forms that change something are sent once, however often their button is pressed.
//
// A button with `data-done` sends its form without leaving the page: a refusal is shown beside the form, which
// keeps what was typed, and success is confirmed with those words. One with `data-confirm` asks first, and one with
// `data-leave` goes on to the page that the station names.
import { html, language, t, toast } from "./dom.js";

const sending = new Set();

async function send(form, button) {
  const fields = new FormData(form, button), body = form.enctype === "multipart/form-data" ? fields : new URLSearchParams(fields);
  const reply = await fetch(form.getAttribute("action"), { method: "POST", headers: { Accept: "application/json", "Looprig-Language": language }, body });
  if (reply.headers.get("content-type")?.includes("json")) return (await reply.json()).detail;
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  if (!reply.ok) return (page.getElementById("problem") ?? page.body).textContent;
  if ("leave" in button.dataset) return location.assign(reply.url);
  const main = document.querySelector("main");
  main.replaceChildren(...page.querySelector("main").children);
  main.querySelector("#secret")?.scrollIntoView({ block: "center" });
  toast(button.dataset.done);
}

addEventListener("submit", async (event) => {
  const { target: form, submitter: button } = event;
  if (form.method !== "post") return;
  if (sending.has(form) || (button?.dataset.confirm && !confirm(button.dataset.confirm))) return event.preventDefault();
  sending.add(form);
  if (!button?.dataset.done) return;
  event.preventDefault();
  document.getElementById("refusal")?.remove();
  const why = await send(form, button).catch(() => t("The station did not answer. Reload the page to see whether it was done."));
  sending.delete(form);
  if (!why) return;
  const notice = html("p", { id: "refusal", class: "notice bad", role: "alert" }, why);
  form.after(notice);
  notice.scrollIntoView({ block: "nearest" });
});

addEventListener("click", (event) => {
  // By the second click of a double click, another button may have come to lie under the pointer.
  if (event.detail > 1 && event.target.closest("form[method=post] button")) event.preventDefault();
  if (event.target.closest("[data-back]")) history.back();
});
addEventListener("pageshow", () => sending.clear());
