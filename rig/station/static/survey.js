// Uploading a recording for a survey. The form keeps its entries if the station refuses them.

import { $, say, t } from "./dom.js";

const DRAWING_BYTES_MAX = 1e6;
const form = $("survey");

async function base64(file) {
  if (!file) return "";
  if (file.size > DRAWING_BYTES_MAX) throw new Error(t("{name} is over 1 MB. Is it the right file?", file));
  return btoa(Array.from(new Uint8Array(await file.arrayBuffer()), (byte) => String.fromCharCode(byte)).join(""));
}

async function body() {
  const [recording, fixture, crossings] = ["recording", "fixture", "crossings"].map((id) => $(id).files[0]);
  const flags = [...new FormData(form)].flatMap(([flag, typed]) =>
    (flag === "accuracy" ? typed.trim().split(/\s+/) : [typed.trim()]).map((value) => [flag, value]),
  );
  const head = {
    flags,
    recording_name: recording.name,
    fixture_name: fixture.name,
    fixture: await base64(fixture),
    crossings_name: crossings?.name ?? "",
    crossings: await base64(crossings),
  };
  const whole = new Blob([JSON.stringify(head), "\n", recording]);
  const most = Number(form.dataset.mostBytes);
  if (whole.size > most) throw new Error(t("{name} is over the limit of {most} GB. Use looprig survey where the file is.", { name: recording.name, most: most / 1e9 }));
  return whole;
}

// Only XMLHttpRequest reports an upload's progress.
function send(blob) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", "/survey/upload");
    request.setRequestHeader("Accept", "application/json");
    request.responseType = "json";
    request.upload.onprogress = ({ loaded, total }) =>
      say("sending", loaded < total ? t("Uploading: {percent} %", { percent: Math.floor((100 * loaded) / total) }) : t("Judging…"));
    request.onload = () =>
      request.response?.run_id
        ? resolve(request.response.run_id)
        : reject(new Error(request.response?.detail ?? t("The station refused the upload. Sign in again.")));
    request.onerror = () => reject(new Error(t("The upload was cut off. Look in History before sending it again.")));
    request.send(blob);
  });
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  $("send").disabled = true;
  say("refusal", "");
  say("sending", t("Uploading…"));
  try {
    location.assign(`/runs/${encodeURIComponent(await send(await body()))}`);
  } catch (error) {
    say("refusal", error.message);
    $("refusal").scrollIntoView({ block: "nearest" });
  }
  $("send").disabled = false;
  say("sending", "");
});
