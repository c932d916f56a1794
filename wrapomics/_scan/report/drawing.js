// What the plots share: the data, text that fits, menus, and the bands of groups.
const study = JSON.parse(document.getElementById("data").textContent);
const n = study.samples.length;
const [RED, BLUE, GREY, PALE, INK, MAGENTA] = ["#c7222a", "#2166ac", "#8c8c8c", "#cdcdcd", "#222222", "#c4008f"];
const FONT = "system-ui, sans-serif";
const MAX_GROUP_NAMES = 60;
const PAPER_HEIGHT = 860; // of a plot that fits a page below its heading
const LINE = 11; // the height of a line of the smallest text

const widthOf = (id) => byId(id).clientWidth;
const isNarrow = () => document.querySelector("main").clientWidth < 640;
const unpack = (text, Type = Float32Array) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const range = (count) => Array.from({ length: count }, (_, i) => i);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
// Plotly reads tags in any text that it draws.
const literal = (text) => text.replace(/[&<>$%]/g, (c) => `&#${c.charCodeAt(0)};`);
const sampleName = (i) => literal(study.samples[i]);
const marked = range(n).filter((i) => study.marked[i]);
// The positions of the samples that a link points out in this section.
const spotlit = (section, names = study.samples) => (spotlight.section === section ? spotlight.samples : []).map((name) => names.indexOf(name)).filter((i) => i >= 0);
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

// What all samples' names begin and end with, in whole words. That goes first when a name must be shortened.
const [sharedStart, sharedEnd] = [(words) => words, (words) => words.reverse()].map((turned) => {
  const all = study.samples.map((name) => turned(name.split(/([^\p{L}\p{N}]+)/u)));
  return all[0].slice(0, Math.max(all[0].findIndex((word, at) => all.some((own) => own[at] !== word || own.length <= at + 1)), 0)).join("").length;
});

function shortName(i, width, size, weight) {
  const name = study.samples[i];
  if (textWidth(name, size, weight) <= width) return name;
  const own = name.slice(sharedStart, name.length - sharedEnd) || name;
  return shortened(`${sharedStart ? "…" : ""}${own}${sharedEnd ? "…" : ""}`, width, size, weight);
}

// A function that gives what stands for the k-th of some names: its number, or letters if a number could be taken for a name.
function marksFor(names) {
  const letters = (k) => (k ? letters(Math.floor((k - 1) / 26)) + String.fromCharCode(97 + (k - 1) % 26) : "");
  return names.some((name) => /^\d+$/.test(name)) ? letters : String;
}

// Texts for names that each have so many pixels: the whole names if all fit, and else marks, with their key.
function labelled(names, room, firstNumber = 1) {
  const roomOf = (at) => room[at] ?? room;
  if (names.length > MAX_GROUP_NAMES || names.every((name, at) => textWidth(name) <= roomOf(at))) {
    return { texts: names.map((name, at) => fitted(name, roomOf(at))), key: [] };
  }
  const mark = marksFor(names);
  const key = names.map((name, at) => ({ title: mark(firstNumber + at), name }));
  return { texts: key.map(({ title, name }, at) => fitted(roomOf(at) < 70 ? title : `${title}: ${name}`, roomOf(at))), key };
}

function draw(id, traces, layout) {
  const style = {
    width: widthOf(id), font: { family: FONT }, hoverlabel: { bgcolor: "#fff", font: { color: INK } }, hovermode: "closest",
    showlegend: false, dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
  };
  byId(id).style.height = `${layout.height}px`;
  // Plotly's toolbar lies over the plot, saves a picture without its key, and can upload the data.
  return Plotly.react(id, traces, { ...style, ...layout }, { displayModeBar: false });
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

const noRoomFor = (count) => (count ? [{ name: `There is no room to name ${counted(count, "more sample")}.` }] : []);

// Grey bands behind every other run of samples, the runs' names above them, and any key. `scale` is in pixels for a unit.
function bands(runs, scale) {
  const { texts, key } = labelled(runs.map(({ name }) => name), runs.map(({ from, to }) => (to - from) * scale - 2));
  return {
    key,
    shapes: runs.filter((_, at) => at % 2).map(({ from, to }) => ({
      type: "rect", yref: "paper", y0: 0, y1: 1, x0: from, x1: to, fillcolor: "#f0f0f0", line: { width: 0 }, layer: "below",
    })),
    annotations: runs.map(({ from, to }, at) => ({
      text: texts[at], font: { size: 11 }, yref: "paper", y: 1, yanchor: "bottom", x: (from + to) / 2, showarrow: false, borderpad: 0,
    })).filter(({ text }) => text),
  };
}
