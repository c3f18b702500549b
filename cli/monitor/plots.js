// The figures. Plotly reads markup in its texts, so nothing but numbers and this file's own words ever reach it.

const element = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const STATE_COLOURS = { cooling: "blue", entangling: "green", tripped: "red" };
const TURN_SECONDS = 12;
let byPhase = null;

// The library is large. The buttons and the state must not wait for it.
export const loaded = new Promise((resolve) => {
  document.head.append(Object.assign(document.createElement("script"), { src: "plotly.js", onload: resolve }));
});

function draw(id, traces, x, y, shapes = []) {
  const plot = element(id);
  delete plot.dataset.empty;
  const axis = ({ title, ...rest }) => ({
    title: { text: title, standoff: 6 }, gridcolor: colour("grid"), zerolinecolor: colour("faint"), ...rest,
  });
  const layout = {
    width: plot.clientWidth, height: plot.clientHeight, margin: { l: 58, r: 10, t: 8, b: 38 },
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)", showlegend: false, uirevision: "keep the zoom",
    font: { color: colour("faint"), size: 11, family: "system-ui, sans-serif" }, xaxis: axis(x), yaxis: axis(y), shapes,
  };
  Plotly.react(plot, traces, layout, { displayModeBar: false });
}

function line(x, y, name, style = {}) {
  return { x, y, mode: "lines", hoverinfo: "x+y", line: { color: colour(name), width: 1.5, ...style } };
}

function withBand(x, y, error) {
  const edge = (sign) => y.map((value, k) => value + 2 * sign * error[k]);
  const band = {
    x: [...x, ...x.toReversed()], y: [...edge(1), ...edge(-1).reverse()],
    mode: "none", fill: "toself", fillcolor: `${colour("orange")}38`, hoverinfo: "skip",
  };
  return [band, line(x, y, "orange", { width: 2 })];
}

function blank(id, why) {
  element(id).dataset.empty = why;
}

export function drawView(view, steady) {
  const why = steady ? "gathering data…" : "needs the loop cooling or entangling";
  byPhase = view.by_phase ?? null;
  if (byPhase) {
    const { phase, value, error, predicted } = byPhase;
    draw("by-phase", [...withBand(phase, value, error), line(phase, predicted, "faint", { dash: "dash" })],
      { title: "modulation phase (periods)", range: [0, 1], zeroline: false },
      { title: "E<sub>N</sub>, entangled above 0", rangemode: "tozero" });
    delete element("modes").dataset.empty;
    drawEllipses();
  } else {
    blank("by-phase", why);
    blank("modes", why);
  }
  const spectra = view.spectra;
  element("averages").textContent = spectra ? `mean of ${spectra.averages} bursts` : "";
  if (!spectra) {
    blank("photocurrent", "gathering data…");
    blank("innovation", why);
    return;
  }
  const [scale, unit] = spectra.frequency_hz.at(-1) > 4000 ? [1000, "kHz"] : [1, "Hz"];
  const frequency = spectra.frequency_hz.map((hertz) => hertz / scale);
  const pair = (rows) => rows.map((row, k) => line(frequency, row, k ? "green" : "blue", { width: 1.1 }));
  const x = () => ({ title: `frequency (${unit})`, range: [0, frequency.at(-1)], zeroline: false });
  // The axis moves in steps, so that noise does not shake it.
  const decades = spectra.photocurrent.flat().filter((volts) => volts > 0).map(Math.log10);
  const range = [Math.floor(3 * Math.min(...decades) - 0.5) / 3, Math.ceil(3 * Math.max(...decades) + 0.5) / 3];
  draw("photocurrent", pair(spectra.photocurrent), x(), {
    title: "V / √Hz", type: "log", tickformat: "~s", dtick: range[1] - range[0] < 2.5 ? "D2" : 1, ...(decades.length && { range }),
  });
  if (spectra.innovation.length) {
    const one = line([0, frequency.at(-1)], [1, 1], "ink", { dash: "dash", width: 1 });
    const top = Math.ceil(Math.max(2, ...spectra.innovation.flat()));
    draw("innovation", [...pair(spectra.innovation), one], x(), { title: "power / predicted", range: [0, top], zeroline: false });
  } else {
    blank("innovation", why);
  }
}

// Points are [time, state, mean, error]. The curve breaks wherever the state changes or nothing was measured.
export function drawHistory(points) {
  if (points.length < 2) return blank("history", "gathering data…");
  const runs = [];
  for (const point of points) {
    const last = runs.at(-1)?.at(-1);
    if (!last || last[1] !== point[1] || (last[2] === null) !== (point[2] === null)) runs.push([]);
    runs.at(-1).push(point);
  }
  const local = (point) => (point[0] - 60 * new Date(1000 * point[0]).getTimezoneOffset()) * 1000;
  const stamp = (point) => new Date(local(point)).toISOString().slice(0, -1);
  const traces = runs.filter((run) => run[0][2] !== null)
    .flatMap((run) => withBand(run.map(stamp), run.map((point) => point[2]), run.map((point) => point[3])));
  const shapes = runs.flatMap((run, k) => Object.hasOwn(STATE_COLOURS, run[0][1]) ? {
    type: "rect", layer: "below", yref: "paper", y0: 0, y1: 1, x0: stamp(run[0]), x1: stamp(runs[k + 1]?.[0] ?? run.at(-1)),
    fillcolor: colour(STATE_COLOURS[run[0][1]]), opacity: run[0][1] === "tripped" ? 0.25 : 0.12, line: { width: 0 },
  } : []);
  draw("history", traces, { type: "date", range: [stamp(points[0]), stamp(points.at(-1))] },
    { title: "mean E<sub>N</sub>", rangemode: "tozero" }, shapes);
}

// The semi-axes and the angle, in degrees, of the variances of X and P and their covariance.
function principal([xx, pp, xp]) {
  const middle = (xx + pp) / 2, spread = Math.hypot((xx - pp) / 2, xp);
  return [Math.sqrt(middle + spread), Math.sqrt(Math.max(0, middle - spread)), Math.atan2(2 * xp, xx - pp) * 90 / Math.PI];
}

function drawEllipses() {
  if (!byPhase) return;
  const at = Math.floor(element("phase").value * byPhase.phase.length);
  const widest = Math.max(0.75, ...byPhase.ellipses.flat().map((one) => principal(one)[0]));
  const scale = 1 / (Math.ceil(4 * widest) / 4);
  element("modes").querySelectorAll("figure").forEach((figure, mode) => {
    const shown = { vacuum: [0.5, 0.5, 0], inferred: byPhase.ellipses[mode][at], predicted: byPhase.predicted_ellipses[mode][at] };
    for (const [name, covariance] of Object.entries(shown)) {
      const [long, short, angle] = principal(covariance), ellipse = figure.querySelector(`.${name}`);
      ellipse.setAttribute("rx", long * scale);
      ellipse.setAttribute("ry", short * scale);
      ellipse.setAttribute("transform", `rotate(${-angle})`); // the picture's y points down
    }
    const [long, short] = principal(shown.inferred);
    figure.querySelector("span").textContent = `${short.toFixed(2)} × ${long.toFixed(2)}`;
  });
}

element("turn").checked = !matchMedia("(prefers-reduced-motion: reduce)").matches;
element("phase").addEventListener("input", () => {
  element("turn").checked = false;
  drawEllipses();
});
setInterval(() => {
  if (!byPhase || !element("turn").checked || document.hidden || document.body.matches(".stale, .old")) return;
  element("phase").value = (performance.now() / 1000 / TURN_SECONDS) % 1;
  drawEllipses();
}, 80);
