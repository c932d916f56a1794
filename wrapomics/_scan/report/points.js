// Scatter plots of samples: their colours, their marks and their key.
const NOTHING = { name: "nothing", groups: [""], codes: Array(n).fill(0) };
const STYLES = 2 * Object.keys(SHAPES).length * study.palette.length; // each shape is filled, and then open
const COLOUR_BAR_HEIGHT = 64;
const RING = { colour: INK, isOpen: true };
const FOUND = { colour: MAGENTA, shape: "square", isOpen: true };

function groupStyle(group) {
  const [turn, shapes] = [Math.floor((group % STYLES) / study.palette.length), Object.keys(SHAPES)];
  return { colour: study.palette[group % study.palette.length], shape: shapes[turn % shapes.length], isOpen: turn >= shapes.length };
}

// The entries of the key of a column's colours. A quantity has a colour bar instead.
function columnKey(column) {
  if (column === NOTHING) return [];
  if (column.values) return unpack(column.values).some(Number.isNaN) ? [{ name: `no ${column.name}`, colour: PALE }] : [];
  const tooMany = column.groups.length > STYLES && [{ name: `${counted(column.groups.length, "group")}, too many for a key, so the symbols repeat.` }];
  return [{ title: `${column.name}:` }, ...(tooMany || column.groups.map((name, at) => ({ name, ...groupStyle(at) })))];
}

const dots = (chosen, x, y, names = study.samples) => ({
  type: "scatter", mode: "markers", x: chosen.map((i) => x[i]), y: chosen.map((i) => y[i]), text: chosen.map((i) => literal(names[i] ?? "")),
  hovertemplate: "%{text}<extra></extra>",
});
// A mark around points. It is filled with white, so that no other point shows within it.
const marks = (chosen, x, y, size, { colour, shape = "circle" }) => ({
  ...dots(chosen, x, y, []), hoverinfo: "skip", hovertemplate: null, cliponaxis: false,
  marker: { symbol: shape, size, color: "#fff", opacity: 1, line: { color: colour, width: colour === MAGENTA ? 2 : 1 } },
});
const colourBar = (title, width) => ({
  orientation: "h", thickness: 9, len: Math.min(width, 280), lenmode: "pixels", y: 1, yanchor: "bottom", ypad: 4, tickfont: { size: 10 },
  title: { text: fitted(title, Math.min(width, 280) - 20, 12), side: "top", font: { size: 12 } },
});

// The traces of the `chosen` samples, coloured by a column. Only a `bar` that is given is drawn.
function colouredDots(chosen, column, x, y, size, bar) {
  if (column.groups) {
    const styles = chosen.map((i) => groupStyle(column.codes[i]));
    return [{
      ...dots(chosen, x, y), customdata: chosen.map((i) => literal(column.groups[column.codes[i]])), hovertemplate: "%{text}<br>%{customdata}<extra></extra>",
      marker: { size, color: styles.map(({ colour }) => colour), symbol: styles.map(({ shape, isOpen }) => shape + (isOpen ? "-open" : "")) },
    }];
  }
  const values = unpack(column.values);
  const [known, gaps] = [true, false].map((wanted) => chosen.filter((i) => Number.isFinite(values[i]) === wanted));
  const [cmin, cmax] = span(values, 0);
  const marker = { size, color: known.map((i) => values[i]), cmin, cmax, colorscale: "Viridis", showscale: Boolean(bar), colorbar: bar };
  return [
    { ...dots(known, x, y), marker, hovertemplate: "%{text}: %{marker.color:.4~g}<extra></extra>" },
    { ...dots(gaps, x, y), marker: { size, color: PALE }, hovertemplate: "%{text}: no value<extra></extra>" },
  ];
}

// The traces of all samples. The `ringed` ones lie above the others, and the `found` ones on top.
function sampleTraces(column, x, y, size, { bar, ringed, found, ringWidth = 7 }) {
  const rest = ringed.filter((i) => !found.includes(i));
  return [
    ...colouredDots(range(n), column, x, y, size, bar),
    ...(rest.length ? [marks(rest, x, y, size + ringWidth, RING), ...colouredDots(rest, column, x, y, size)] : []),
    ...(found.length ? [marks(found, x, y, size + 9, FOUND), ...colouredDots(found, column, x, y, size)] : []),
  ];
}

// The range of an axis that holds these values, with a margin.
function span(values, margin = 0.07) {
  const finite = Array.from(values).filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((pick) => finite.reduce((a, b) => pick(a, b), finite[0] ?? 0));
  const room = margin * (high - low || 1);
  return [low - room, high + room];
}

// A plot of the samples at `x` and `y`, coloured by a column. It names those that are `found`, `ringed` or `alsoNamed`, each
// with any `suffix`. `behind` is a trace of other points. Returns the entries of the key: those of its rows, its marks and its names.
function samplePlot(id, { x, y, column, xaxis, yaxis, height, left = 52, key: rowKey = [], ...options }) {
  const { found = [], foundAs = "in this finding", ringed = [], ringedAs = "has a finding", alsoNamed = [], suffix = () => "", behind, shapes = [] } = options;
  const [xs, ys, width] = [[...x, ...(behind?.x ?? [])], [...y, ...(behind?.y ?? [])], widthOf(id)];
  const [size, top] = [n > 1000 ? 4 : n > 150 || width < 420 ? 7 : 9, column.values ? COLOUR_BAR_HEIGHT : 10];
  const axis = (own, values) => ({
    zeroline: false, range: span(values), tickfont: { size: 11 }, ...own, title: { text: own.title, standoff: 6, font: { size: 13 } },
  });
  const layout = { height: height + top, margin: { t: top, r: 10, b: 44, l: left }, xaxis: axis({ ticks: "outside", ...xaxis }, xs), yaxis: axis(yaxis, ys), shapes };
  const named = [...new Set([...found, ...ringed, ...alsoNamed])].filter((i) => Number.isFinite(x[i] + y[i]));
  const room = Math.min((width - left) * 0.6, 220);
  const pointOf = (i) => ({ x: x[i], y: y[i], name: study.samples[i] + suffix(i), short: shortName(i, room) + suffix(i), found: found.includes(i) });
  const { annotations, key } = pointNames(named.map(pointOf), xs, ys, width, layout, rowKey.length + 1);
  const traces = sampleTraces(column, x, y, size, { bar: colourBar(column.name, width - 70), ringed, found });
  draw(id, [...(behind ? [behind] : []), ...traces], { ...layout, annotations });
  return [
    ...rowKey,
    ...(ringed.some((i) => !found.includes(i)) ? [{ name: ringedAs, ...RING }] : []),
    ...(found.length ? [{ name: foundAs, ...FOUND }] : []),
    ...key,
  ];
}

// Offsets within ±0.3 that spread the samples of a row, and are the same in every drawing.
const jitter = (i) => 0.6 * ((i * 0.618034) % 1 - 0.5);

// The axis of a plot with a row for each group, the margin that its names need, and any key of those.
function groupAxis(groups, title) {
  const room = widest(groups, isNarrow() ? 115 : 220) + 1;
  const height = Math.min(Math.max(groups.length * (groups.length > 12 ? 16 : 46), 150), PAPER_HEIGHT - 120);
  const ticks = range(groups.length).filter((at) => at % Math.ceil(13 * groups.length / height) === 0);
  const { texts, key } = labelled(groups, room);
  const yaxis = { title: fitted(title, height, 13), range: [groups.length - 0.5, -0.5], tickvals: ticks, ticktext: ticks.map((at) => texts[at]) };
  return { yaxis, left: room + 34, height: height + 44, key };
}
