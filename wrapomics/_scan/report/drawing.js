// What the plots share: the data, the order of the samples, their axis, and names beside points.
const study = JSON.parse(document.getElementById("data").textContent);
const n = study.samples.length;
const [RED, BLUE, GREY, INK] = ["#c7222a", "#2166ac", "#8c8c8c", "#222222"];
const MAX_LABELLED = 400; // with more samples than this, an axis names only those with a finding
const MAX_GROUP_NAMES = 40;

const unpack = (text, Type = Float32Array) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const range = (count) => Array.from({ length: count }, (_, i) => i);
// Plotly reads tags in any text that it draws.
const literal = (text) => text.replace(/[&<>$%]/g, (c) => `&#${c.charCodeAt(0)};`);
const short = (text) => literal(text.length > 28 ? `${text.slice(0, 14)}…${text.slice(-13)}` : text);
const sampleName = (i) => literal(study.samples[i]);
const sampleLabel = (i) => (study.marked[i] ? `<b><span style="color:${RED}">${short(study.samples[i])}</span></b>` : short(study.samples[i]));

function draw(id, traces, layout) {
  // Listed in full, since the defaults include one that uploads the data.
  const buttons = ["toImage", "zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"];
  const style = { font: { family: "system-ui, sans-serif" }, hoverlabel: { bgcolor: "#fff", font: { color: INK } }, hovermode: "closest" };
  document.getElementById(id).style.height = `${layout.height}px`;
  return Plotly.react(id, traces, { ...style, ...layout }, { displaylogo: false, responsive: true, modeBarButtons: [buttons] });
}

// Fill a menu, and call `onChange` when the choice changes. Returns a function that gives the chosen item.
function menu(id, items, first, onChange) {
  const select = document.getElementById(id);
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
    const runs = starts.map((start, at) => ({ start, stop: starts[at + 1] ?? n, name: short(column.groups[keys[order[start]]]) }));
    return { order, runs };
  };
}

// The layout of a plot with a row for each sample, which grows so that every sample keeps its name.
function sampleRows({ order, runs }, extraHeight) {
  const ticks = range(n).filter((at) => n <= MAX_LABELLED || study.marked[order[at]]).slice(0, MAX_LABELLED);
  const rowHeight = n <= 30 ? 20 : n <= 100 ? 13 : 11;
  return {
    height: extraHeight + (n <= MAX_LABELLED ? rowHeight * n : 900),
    showlegend: false,
    yaxis: {
      range: [n - 0.5, -0.5], tickvals: ticks, ticktext: ticks.map((at) => sampleLabel(order[at])), tickfont: { size: n <= 100 ? 10 : 9 },
      automargin: "left", showgrid: false, zeroline: false, ticklabeloverflow: "allow",
    },
    shapes: runs.slice(1).map(({ start }) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: start - 0.5, y1: start - 0.5, line: { color: INK, width: 1 },
    })),
    annotations: runs.map(({ start, stop, name }) => ({
      text: name, xref: "paper", x: 1, xanchor: "left", y: (start + stop - 1) / 2, showarrow: false,
    })),
  };
}

// Annotations that name points of a plot of about this size. Each takes the nearest place that no other name covers.
function pointNames(points, xs, ys, width, height, axes = {}) {
  const scale = (values, size) => {
    const finite = Array.from(values).filter(Number.isFinite);
    const [low, high] = [Math.min(...finite), Math.max(...finite)];
    return (value) => size * (0.06 + 0.88 * (value - low) / (high - low || 1));
  };
  const [across, up] = [scale(xs, width), scale(ys, height)];
  const boxes = [];
  return points.flatMap(({ x, y, name }) => {
    const length = 6.2 * Math.min(name.length, 28);
    const sides = across(x) > width / 2 ? [-1, 1] : [1, -1];
    for (const lift of [12, -12, 26, -26, 40, -40, 54, -54, 68, -68, 82, -82]) {
      for (const side of sides) {
        const [left, level] = [across(x) + (side > 0 ? 12 : -12 - length), up(y) + lift];
        const isCovered = boxes.some((box) => left < box.right && left + length > box.left && Math.abs(level - box.level) < 13);
        if (isCovered || left < 0 || left + length > width || level < 0 || level > height) continue;
        boxes.push({ left, right: left + length, level });
        const arrow = { ax: 12 * side, ay: -lift, arrowhead: 0, arrowwidth: 0.7, arrowcolor: GREY, standoff: 4 };
        return [{ x, y, ...axes, ...arrow, text: short(name), xanchor: side > 0 ? "left" : "right", font: { size: 11 }, borderpad: 0, bgcolor: "#ffffffb0" }];
      }
    }
    return [];
  });
}
