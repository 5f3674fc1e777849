// A run's page: it shows the result once the run has ended, and prints with nothing folded away.
import { $ } from "./dom.js";
import { state } from "./link.js";

// The feed knows only of this station's own runs, so the page itself is asked for.
async function awaitEnd() {
  if (!document.hidden && state.run?.run_id !== $("in-progress").dataset.run) {
    const page = await fetch(location.href).then((reply) => (reply.ok ? reply.text() : null), () => null);
    if (page && !page.includes('id="in-progress"')) return location.reload();
  }
  setTimeout(awaitEnd, 1000);
}

if ($("in-progress")) setTimeout(awaitEnd, 1000);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((each) => (each.open = true)));
