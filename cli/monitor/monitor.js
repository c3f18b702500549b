// The state, the buttons and the figures' refresh. Whatever the server says goes in as text, never as markup.

import { drawHistory, drawView, loaded } from "./plots.js";

const STALE_SECONDS = 3, OLD_VIEW_SECONDS = 6, POLL_MS = 250, HISTORY_MS = 2000;
const element = (id) => document.getElementById(id);
const signed = (value) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(3);
const within = (error) => `± ${Math.max(error, 0.001).toFixed(3)}`;
const duration = (s) => s < 1 ? `${(1000 * s).toFixed(0)} ms` : s < 120 ? `${s.toFixed(s < 10 ? 1 : 0)} s` : `${(s / 60).toFixed(0)} min`;
let now = null, heardAt = -Infinity, plotting = false, drawn = null, listed = null, commands = 0;

function write(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

function announce(id, text) {
  write(id, text);
  element(id).hidden = !text;
}

async function get(path) {
  return (await fetch(path, { signal: AbortSignal.timeout(1000 * STALE_SECONDS) })).json();
}

// Runs on a timer of its own, so that the page goes stale whichever link has failed.
function showFreshness() {
  if (!now) return;
  const silent = (performance.now() - heardAt) / 1000, age = now.age + silent, status = now.frame?.status;
  const stale = !status || age > STALE_SECONDS || Boolean(now.problem);
  const cause = silent > STALE_SECONDS ? "`levitangle monitor` does not answer" : now.problem || `waiting for ${now.address}`;
  const last = status ? `No data for ${duration(age)}; the last known state was ${status.state}` : "No data yet";
  announce("stale", stale ? `${last}. Cause: ${cause}.` : "");
  const state = stale ? "no data" : status.state;
  document.body.classList.toggle("stale", stale);
  document.body.dataset.state = state;
  write("state", state);
  document.title = `${state} · ${status?.lab ?? "levitangle"}`;
  element("cool").disabled = stale;
  element("entangle").disabled = stale || state === "tripped"; // Stop is always worth a try
}

function showStatus({ status, view, time }) {
  write("lab", status.lab);
  const hertz = status.drive_frequency_hz;
  write("device", [
    `${status.backend}, ${status.emulated ? "emulated" : "real"} particles`,
    `drive ${hertz >= 1000 ? `${(hertz / 1000).toPrecision(6)} kHz` : `${hertz.toPrecision(6)} Hz`}`,
    `tables ${status.checksum.slice(0, 8)}`,
    ...(status.starting ? ["waiting for cold particles…"] : []),
    ...(now.missed ? [`${now.missed} frames missed`] : []),
  ].join(" · "));
  const outputs = status.outputs === "idle" ? "the outputs are at their safe levels" : "the loop is cooling";
  announce("trip", status.reasons.length ? [`Tripped, and ${outputs}. Cool clears it.`, ...status.reasons].join("\n• ") : "");

  const recording = status.recording;
  element("recording").classList.toggle("active", Boolean(recording?.active));
  write("recording", recording?.active ? `● ${recording.folder.split(/[\\/]/).at(-1)}, ${duration(recording.seconds)}` : "not recording");
  announce("disk", recording?.error ?? "");

  const found = status.entanglement;
  write("mean", found ? signed(found.mean) : "–");
  write("mean-error", found ? within(found.mean_error) : "");
  write("predicted", found ? signed(found.predicted_mean) : "–");
  write("peak", found ? `${signed(found.peak)} ${within(found.peak_error)}` : "–");
  write("window", found ? duration(found.seconds) : "–");

  element("headroom").querySelectorAll("div").forEach((bar, k) => {
    const peak = view.used?.peak[k], percent = (share) => `${(100 * (share ?? 0)).toFixed(0)}%`;
    bar.children[0].style.width = percent(peak);
    bar.children[1].style.width = percent(view.used?.rms[k]);
    bar.classList.toggle("near", peak > 0.9);
    bar.nextElementSibling.textContent = peak === undefined ? "–" : percent(peak);
  });
  showEvents(status.events);

  document.body.classList.toggle("old", time - view.time > OLD_VIEW_SECONDS);
  const picture = [status.stretch, view.time, innerWidth, element("by-phase").clientHeight].join();
  if (plotting && picture !== drawn && !document.hidden) {
    drawn = picture;
    drawView(view, status.steady);
  }
}

function showEvents(events) {
  if (listed === events.at(-1)?.time) return;
  listed = events.at(-1)?.time;
  element("events").replaceChildren(...events.toReversed().map(({ time, kind, text }) => {
    const [item, when, what] = ["li", "time", "span"].map((tag) => document.createElement(tag));
    when.textContent = new Date(1000 * time).toLocaleTimeString("en-GB");
    what.textContent = kind === "state" ? text : `${kind}: ${text.replace(/(checksum \w{8})\w+$/, "$1")}`;
    item.classList.toggle("trip", kind === "trip");
    item.append(when, what);
    return item;
  }));
}

async function repeat(pause, work) {
  for (;;) {
    await work().catch((error) => console.warn(error));
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

for (const command of ["cool", "entangle", "stop"]) {
  element(command).addEventListener("click", async ({ detail, target }) => {
    if (detail > 1 && command !== "stop") return; // a browser has only six connections, and Stop must find one
    if (command === "entangle" && now?.frame?.status.starting) return;
    const number = ++commands;
    announce("refusal", "");
    const reply = await fetch(command, { method: "POST" }).then((response) => response.json())
      .catch(() => ({ error: `the monitor does not answer; use \`levitangle ctl ${command}\`` }));
    if (reply.error && number === commands) announce("refusal", `${target.textContent} failed: ${reply.error}`);
  });
}

repeat(POLL_MS, async () => {
  now = await get("now");
  heardAt = performance.now();
  showFreshness();
  if (now.frame) showStatus(now.frame);
});
setInterval(showFreshness, 500);
loaded.then(() => {
  plotting = true;
  repeat(HISTORY_MS, async () => document.hidden || drawHistory(await get("history")));
});
