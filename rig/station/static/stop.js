// The Stop button. It needs no feed, so it works on a screen that is cut off from one, or signed out.
import { $, t, toast } from "./dom.js";

$("stop").addEventListener("click", async () => {
  const answer = await fetch("/stop", { method: "POST", headers: { Accept: "application/json" } }).then((reply) => reply.json()).catch(() => ({}));
  if (!("stopping" in answer)) toast(t("NOT STOPPED. {why} Use the emergency stop.", { why: answer.detail ?? t("The station did not answer.") }));
  else if (!$("me")) toast(answer.stopping ? t("Stopping, and making the bench safe.") : t("Nothing is running at this station."));
});
