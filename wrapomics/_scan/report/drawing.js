// What the plots share: the data, text that fits, menus, and the axis of the samples.
const study = JSON.parse(document.getElementById("data").textContent);
const n = study.samples.length;
const [RED, BLUE, GREY, PALE, INK] = ["#c7222a", "#2166ac", "#8c8c8c", "#cdcdcd", "#222222"];
const FONT = "system-ui, sans-serif";
const MAX_LABELLED = 400; // with more samples than this, an axis names only those with a finding
const MAX_GROUP_NAMES = 40;
const PAPER_HEIGHT = 860; // of a plot that fits a page below its heading
const LINE = 11; // the height of a line of the smallest text

const byId = (id) => document.getElementById(id);
const widthOf = (id) => byId(id).clientWidth;
const isNarrow = () => document.querySelector("main").clientWidth < 640;
const unpack = (text, Type = Float32Array) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const range = (count) => Array.from({ length: count }, (_, i) => i);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
// Plotly reads tags in any text that it draws.
const literal = (text) => text.replace(/[&<>$%]/g, (c) => `&#${c.charCodeAt(0)};`);
const sampleName = (i) => literal(study.samples[i]);
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text, size = 11, weight = "") {
  ruler.font = `${weight} ${size}px ${FONT}`;
  return ruler.measureText(text).width;
}

// Text of at most this width. A long one loses its middle, as names tend to differ at their ends.
function shortened(text, width, size = 11, weight = "") {
  const letters = Array.from(text);
  if (textWidth(text, size, weight) <= width) return text;
  for (let kept = Math.min(letters.length - 1, 60); kept > 1; kept -= 1) {
    const cut = `${letters.slice(0, Math.ceil(kept / 2)).join("")}…${letters.slice(-Math.floor(kept / 2)).join("")}`;
    if (textWidth(cut, size, weight) <= width) return cut;
  }
  return "";
}
const fitted = (text, width, size) => literal(shortened(text, width, size));
const widest = (texts, limit, size, weight) => Math.min(Math.max(0, ...texts.map((text) => textWidth(text, size, weight))), limit);

function draw(id, traces, layout) {
  // Listed in full, since the defaults include one that uploads the data.
  const buttons = ["toImage", "zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"];
  const style = {
    width: widthOf(id), font: { family: FONT }, hoverlabel: { bgcolor: "#fff", font: { color: INK } }, hovermode: "closest",
    showlegend: false, dragmode: navigator.maxTouchPoints > 0 ? false : "zoom", // a finger scrolls the page
  };
  byId(id).style.height = `${layout.height}px`;
  return Plotly.react(id, traces, { ...style, ...layout }, { displaylogo: false, modeBarButtons: [buttons] });
}

// Fill a menu, and call `onChange` when the choice changes. Returns a function that gives the chosen item.
function menu(id, items, first, onChange) {
  const select = byId(id);
  select.append(...items.map((item) => new Option(item.name)));
  select.selectedIndex = Math.max(items.findIndex((item) => item.name === first), 0);
  select.parentElement.hidden = items.length < 2;
  select.addEventListener("change", onChange);
  return () => items[select.selectedIndex];
}

// A menu of the sheet's columns. Its function gives the samples in that order, and the runs of the groups among them.
function orderMenu(id, first, onChange, fallback = { name: "nothing", order: range(n) }) {
  const chosen = menu(`${id}-order`, [fallback, ...study.columns], first, onChange);
  return () => {
    const column = chosen();
    if (column.order) return { order: column.order, runs: [] };
    const keys = column.codes ?? unpack(column.values).map((value) => (Number.isNaN(value) ? Infinity : value));
    const order = range(n).sort((a, b) => keys[a] - keys[b] || a - b);
    const starts = column.groups?.length <= MAX_GROUP_NAMES ? range(n).filter((at) => !at || keys[order[at]] !== keys[order[at - 1]]) : [];
    const runs = starts.map((start, at) => ({ start, stop: starts[at + 1] ?? n, name: column.groups[keys[order[start]]] }));
    return { order, runs };
  };
}

// The places of the samples that an axis names, with so many pixels for each: first those with a finding, then all that fit.
function namedPlaces(order, step) {
  const places = [];
  const candidates = range(n).filter((at) => n <= MAX_LABELLED || study.marked[order[at]]);
  for (const at of candidates.sort((a, b) => study.marked[order[b]] - study.marked[order[a]] || a - b).slice(0, MAX_LABELLED)) {
    if (places.every((other) => Math.abs(other - at) * step >= LINE - 0.5)) places.push(at);
  }
  return places.sort((a, b) => a - b);
}

// The layout of a plot with a row for each sample. On a screen it grows, so that every sample keeps its name.
function sampleRows({ order, runs }, top, bottom) {
  const wanted = n <= MAX_LABELLED ? n * (n <= 30 ? 20 : n <= 100 ? 13 : LINE) : 900;
  const height = Math.max(isPrinting ? Math.min(wanted, PAPER_HEIGHT - top - bottom) : wanted, 40);
  const [size, step, isUpright] = [n <= 100 ? 10 : 9, height / n, isNarrow()];
  const ticks = namedPlaces(order, step);
  const left = widest(ticks.map((at) => study.samples[order[at]]), isNarrow() ? 115 : 190, size, "bold") + 1;
  const label = (i) => {
    const text = literal(shortened(study.samples[i], left, size, "bold"));
    return study.marked[i] ? `<b><span style="color:${RED}">${text}</span></b>` : text;
  };
  const right = isUpright ? 12 : widest(runs.map(({ name }) => name), 110) + 1;
  return {
    height: top + height + bottom,
    margin: { t: top, b: bottom, l: left + 8, r: runs.length ? right + 8 : 10 },
    yaxis: {
      range: [n - 0.5, -0.5], tickvals: ticks, ticktext: ticks.map((at) => label(order[at])), tickfont: { size },
      showgrid: false, zeroline: false, ticklabeloverflow: "allow",
    },
    shapes: runs.slice(1).map(({ start }) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: start - 0.5, y1: start - 0.5, line: { color: INK, width: 1 },
    })),
    annotations: runs.filter(({ start, stop }) => (stop - start) * step >= LINE).map(({ start, stop, name }) => ({
      text: fitted(name, isUpright ? (stop - start) * step - 4 : right), textangle: isUpright ? 90 : 0, font: { size: 11 },
      xref: "paper", x: 1, xanchor: "left", y: (start + stop - 1) / 2, yanchor: "middle", showarrow: false,
    })).filter(({ text }) => text),
  };
}

// Grey bands behind every other run of samples, and the runs' names above them. `scale` is in pixels for a unit.
function bands(runs, scale) {
  return {
    shapes: runs.filter((_, at) => at % 2).map(({ from, to }) => ({
      type: "rect", yref: "paper", y0: 0, y1: 1, x0: from, x1: to, fillcolor: "#f0f0f0", line: { width: 0 }, layer: "below",
    })),
    annotations: runs.map(({ from, to, name }) => ({
      text: fitted(name, (to - from) * scale - 3), font: { size: 11 }, yref: "paper", y: 1, yanchor: "bottom", x: (from + to) / 2, showarrow: false,
    })).filter(({ text }) => text),
  };
}
