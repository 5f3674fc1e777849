// The page's link to the station: one feed that mends itself, and requests.
import { $, language, t, toast } from "./dom.js";

const SILENCE_MS = 6000; // three missed heartbeats
const POINTS_MAX = 4000;

export const state = { points: [] };
const listeners = [];
let source, timer, heard = false;

/** Call `listener` whenever any of the named parts of the state changes. */
export function on(names, listener) {
  listeners.push([names, listener]);
  if (heard) listener();
}

export const isOffline = () => document.body.classList.contains("offline");

function setOffline(offline) {
  $("stop").disabled = !offline && !state.run && !state.manual; // a screen that cannot tell must be able to stop
  $("offline").hidden = !offline;
  document.body.classList.toggle("offline", offline);
}

function receive(message) {
  const { points, ...parts } = JSON.parse(message.data);
  heard = true;
  expect(lost, SILENCE_MS);
  if ("trace" in parts) {
    state.earlier = state.trace && parts.trace ? { trace: state.trace, points: state.points } : null;
    state.points = [];
  }
  if (points) state.points = state.points.concat(points).slice(-POINTS_MAX);
  Object.assign(state, parts);
  setOffline(false);
  for (const [names, listener] of listeners) {
    if (names.some((name) => name in parts || (points && name === "points"))) listener();
  }
}

function expect(action, milliseconds) {
  clearTimeout(timer);
  timer = setTimeout(action, milliseconds);
}

function lost() {
  source.close();
  setOffline(true);
  expect(connect, 1000);
  // An event source does not say why it failed, so ask whether the session has ended.
  fetch("/api/runs?limit=1").then((reply) => reply.status === 401 && signIn(), () => {});
}

function signIn() {
  location.assign(`/sign-in?next=${encodeURIComponent(location.pathname + location.search)}`);
}

// A browser allows six connections to a host. Hidden tabs give theirs up, so that Stop always finds one.
function connect() {
  source?.close();
  clearTimeout(timer);
  document.body.classList.add("offline"); // until it has caught up, the page may hold an earlier unit's verdict
  if (document.hidden) return;
  source = new EventSource(`/live?screen=${document.body.dataset.screen}&language=${language}`);
  source.onmessage = receive;
  source.onerror = lost;
  expect(lost, SILENCE_MS);
}

/** Resolves to nothing if the station agreed, and otherwise to why not. With no `status`, it may have agreed. */
export async function refusalOf(path, body = {}) {
  try {
    const headers = { "Content-Type": "application/json", "Looprig-Language": language };
    const reply = await fetch(path, { method: "POST", headers, body: JSON.stringify(body) });
    if (reply.status === 401) signIn();
    return reply.ok ? null : { status: reply.status, why: (await reply.json()).detail };
  } catch {
    return { why: t("The station did not answer. Check that it is running, then try again.") };
  }
}

/** Resolves to whether the station agreed. Why it did not is shown, unless its status is `expected`. */
export async function post(path, body = {}, expected = []) {
  const refusal = await refusalOf(path, body);
  if (refusal && ![401, ...expected].includes(refusal.status)) toast(refusal.why);
  return !refusal;
}

document.addEventListener("visibilitychange", connect);
addEventListener("pageshow", (event) => event.persisted && connect());
addEventListener("pagehide", () => source?.close());
connect();
