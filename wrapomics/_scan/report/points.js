// Scatter plots of samples: their colours, their key, and names beside points.
const MAX_NAMED = 60;
const NOTHING = { name: "nothing", groups: [""], codes: Array(n).fill(0) };
// Plotly's symbols, and their outlines for the key. After these come the same ones, open.
const SHAPES = {
  circle: "M1 6a5 5 0 1 0 10 0a5 5 0 1 0-10 0", square: "M1.5 1.5h9v9h-9z", "triangle-up": "M6 1l5.5 9h-11z", diamond: "M6 0l6 6l-6 6l-6-6z",
  cross: "M4 .5h4v3.5h3.5v4h-3.5v3.5h-4v-3.5h-3.5v-4h3.5z", "triangle-down": "M6 11l5.5-9h-11z", "triangle-left": "M1 6l9 5.5v-11z",
};
const STYLES = 2 * Object.keys(SHAPES).length * study.palette.length;

function groupStyle(group) {
  const [turn, shapes] = [Math.floor((group % STYLES) / study.palette.length), Object.keys(SHAPES)];
  return { colour: study.palette[group % study.palette.length], shape: shapes[turn % shapes.length], isOpen: turn >= shapes.length };
}

function keyEntry(name, { colour, shape = "circle", isOpen = false }) {
  const entry = document.createElement("span");
  entry.innerHTML = `<svg viewBox="-1 -1 14 14"><path d="${SHAPES[shape]}" stroke="${colour}" fill="${isOpen ? "none" : colour}"/></svg>`;
  entry.append(name);
  return entry;
}

// A key is a part of the page, so it wraps on any screen and on paper. `others` are entries besides the column's.
function drawKey(id, column, others = []) {
  const title = document.createElement("b");
  const groups = column === NOTHING ? [] : column.groups ?? [];
  const entries = groups.length > STYLES
    ? [`${counted(groups.length, "group")}, too many for a key, so the symbols repeat. `]
    : groups.map((name, at) => keyEntry(name, groupStyle(at)));
  if (column.values && unpack(column.values).some(Number.isNaN)) entries.push(keyEntry(`no ${column.name}`, { colour: PALE }));
  title.append(groups.length ? `${column.name}:` : "");
  byId(id).replaceChildren(title, ...entries, ...others.map(([name, style]) => keyEntry(name, style)));
}

const dots = (chosen, x, y, names) => ({
  type: "scatter", mode: "markers", x: chosen.map((i) => x[i]), y: chosen.map((i) => y[i]), text: chosen.map((i) => literal(names[i])),
  hovertemplate: "%{text}<extra></extra>",
});
const rings = (chosen, x, y, size, color = INK) => ({
  ...dots(chosen, x, y, study.samples), hoverinfo: "skip", hovertemplate: null, marker: { symbol: "circle-open", size, color },
});
const colourBar = (title, width) => ({
  orientation: "h", thickness: 9, len: Math.min(width, 280), lenmode: "pixels", y: 1, yanchor: "bottom", ypad: 4, tickfont: { size: 10 },
  title: { text: fitted(title, Math.min(width, 280) - 20, 12), side: "top", font: { size: 12 } },
});
const COLOUR_BAR_HEIGHT = 64;

function colouredPoints(column, x, y, size, barWidth) {
  if (column.values) {
    const values = unpack(column.values);
    const [known, gaps] = [true, false].map((wanted) => range(n).filter((i) => Number.isFinite(values[i]) === wanted));
    const marker = { size, color: known.map((i) => values[i]), colorscale: "Viridis", showscale: barWidth > 0, colorbar: colourBar(column.name, barWidth) };
    return [
      { ...dots(known, x, y, study.samples), marker, hovertemplate: "%{text}: %{marker.color:.4~g}<extra></extra>" },
      { ...dots(gaps, x, y, study.samples), marker: { size, color: PALE }, hovertemplate: "%{text}: no value<extra></extra>" },
    ];
  }
  return range(Math.min(column.groups.length, STYLES)).map((group) => {
    const [samples, { colour, shape, isOpen }] = [range(n).filter((i) => column.codes[i] % STYLES === group), groupStyle(group)];
    return {
      ...dots(samples, x, y, study.samples), marker: { size, color: colour, symbol: shape + (isOpen ? "-open" : "") },
      customdata: samples.map((i) => literal(column.groups[column.codes[i]])), hovertemplate: "%{text}<br>%{customdata}<extra></extra>",
    };
  });
}

// The range of an axis that holds these values, with a margin.
function span(values, margin = 0.07) {
  const finite = Array.from(values).filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((pick) => finite.reduce((a, b) => pick(a, b), finite[0] ?? 0));
  const room = margin * (high - low || 1);
  return [low - room, high + room];
}

// Annotations that name points, in the given order. Each takes the nearest place that covers no point and no other name,
// or failing that no other name. The `layout` has its size, margins and ranges, and `xs` and `ys` are all its points.
function pointNames(points, xs, ys, width, { height, margin, xaxis, yaxis }) {
  const [w, h, CELL] = [width - margin.l - margin.r, height - margin.t - margin.b, 4];
  const across = (x) => w * (x - xaxis.range[0]) / (xaxis.range[1] - xaxis.range[0]);
  const down = (y) => h * (yaxis.range[1] - y) / (yaxis.range[1] - yaxis.range[0]);
  const columns = Math.ceil(w / CELL) + 1;
  const [POINT, NAME, taken] = [1, 2, new Uint8Array(columns * (Math.ceil(h / CELL) + 1))];
  function everyCell(left, top, right, bottom, visit) {
    for (let row = Math.max(Math.floor(top / CELL), 0); row <= Math.min(bottom, h) / CELL; row += 1) {
      for (let at = Math.max(Math.floor(left / CELL), 0); at <= Math.min(right, w) / CELL; at += 1) if (!visit(row * columns + at)) return false;
    }
    return true;
  }
  xs.forEach((x, i) => everyCell(across(x) - 5, down(ys[i]) - 5, across(x) + 5, down(ys[i]) + 5, (at) => (taken[at] = POINT)));

  return points.filter(({ x, y }) => Number.isFinite(x + y)).slice(0, MAX_NAMED).flatMap(({ x, y, name }) => {
    const text = shortened(name, Math.min(w - 8, 190));
    const [length, px, py, places] = [textWidth(text) + 4, across(x), down(y), []];
    for (let top = 0; top + 14 <= h; top += CELL) {
      for (let left = 0; left + length <= w; left += 2 * CELL) {
        const distance = Math.hypot(Math.max(left - px, px - left - length, 0), Math.abs(top + 7 - py));
        if (Math.max(left - px, px - left - length, top - py, py - top - 14) > 9) places.push({ left, top, distance });
      }
    }
    places.sort((a, b) => a.distance - b.distance);
    const firstFree = (limit) => places.find(({ left, top }) => everyCell(left, top, left + length, top + 14, (at) => taken[at] < limit));
    const place = firstFree(POINT) ?? firstFree(NAME);
    if (!place) return [];
    everyCell(place.left, place.top, place.left + length, place.top + 14, (at) => (taken[at] = NAME));
    return [{
      x, y, text: literal(text), ax: place.left + length / 2 - px, ay: place.top + 7 - py, font: { size: 11 }, borderpad: 0, borderwidth: 0,
      arrowhead: 0, arrowwidth: 0.7, arrowcolor: GREY, standoff: 5,
    }];
  });
}

// A plot of the samples at `x` and `y`, coloured by a column, in which those at the positions `named` are ringed and named.
// `behind` is a trace of other points. Returns how many could not be named.
function samplePlot(id, { x, y, column, named, xaxis, yaxis, height, left = 52, behind, shapes = [] }) {
  const [xs, ys, width] = [[...x, ...(behind?.x ?? [])], [...y, ...(behind?.y ?? [])], widthOf(id)];
  const [size, top] = [n > 1000 ? 4 : n > 150 || width < 420 ? 7 : 9, column.values ? COLOUR_BAR_HEIGHT : 10];
  const axis = (own, values) => ({
    zeroline: false, range: span(values), tickfont: { size: 11 }, ...own, title: { text: own.title, standoff: 6, font: { size: 13 } },
  });
  const layout = { height: height + top, margin: { t: top, r: 10, b: 44, l: left }, xaxis: axis({ ticks: "outside", ...xaxis }, xs), yaxis: axis(yaxis, ys), shapes };
  const annotations = pointNames(named.map((i) => ({ x: x[i], y: y[i], name: study.samples[i] })), xs, ys, width, layout);
  draw(id, [...(behind ? [behind] : []), ...colouredPoints(column, x, y, size, width - 70), rings(named, x, y, size + 7)], { ...layout, annotations });
  return named.length - annotations.length;
}

// Offsets within ±0.3 that spread the samples of a row, and are the same in every drawing.
const jitter = (i) => 0.6 * ((i * 0.618034) % 1 - 0.5);

// The axis of a plot with a row for each group, and the margin that its names need.
function groupAxis(groups, title) {
  const room = widest(groups, isNarrow() ? 90 : 180) + 1;
  const height = Math.min(Math.max(groups.length * (groups.length > 12 ? 16 : 46), 150), PAPER_HEIGHT - 120);
  const ticks = range(groups.length).filter((at) => at % Math.ceil(13 * groups.length / height) === 0);
  const yaxis = { title: fitted(title, height, 13), range: [groups.length - 0.5, -0.5], tickvals: ticks, ticktext: ticks.map((at) => fitted(groups[at], room)) };
  return { yaxis, left: room + 34, height: height + 44 };
}
