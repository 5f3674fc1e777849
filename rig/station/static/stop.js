// The Stop button. It needs no feed, so it works on a screen that is cut off from one, or signed out.
import { $, toast } from "./dom.js";

$("stop").addEventListener("click", async () => {
  const answer = await fetch("/stop", { method: "POST", headers: { Accept: "application/json" } }).then((reply) => reply.json()).catch(() => ({}));
  if (!("stopping" in answer)) toast(`NOT STOPPED. ${answer.detail ?? "The station did not answer."} Use the emergency stop.`);
  else if (!$("me")) toast(answer.stopping ? "Stopping, and making the bench safe." : "Nothing is running at this station.");
});
