// Plots with a row for each column of the sheet, or for each sample. Each returns its redraw.
function sheetColumns() {
  const { names, found } = study.associations;
  const [share, chance, overlap] = ["share", "chance", "overlap"].map((name) => Array.from(unpack(study.associations[name])));
  const places = range(names.length);
  const grid = (cell) => places.map((i) => places.map((j) => cell(i, j)));
  const rows = { y: places, customdata: names.map(literal) };

  return () => {
    const room = widest(names, widthOf("columns-plot") / 3) + 1;
    const step = Math.min(names.length > 14 ? 16 : 28, (PAPER_HEIGHT - room) / names.length);
    const { texts, key } = labelled(names, room);
    drawKey("columns", { name: "more than chance", colour: RED, shape: "square" }, { name: "chance", colour: INK, shape: "M6 0v12" }, key);
    const ticks = { tickvals: places, ticktext: texts, showgrid: false, zeroline: false, tickfont: { size: 11 } };
    const yaxis = { ...ticks, range: [names.length - 0.5, -0.5] };
    draw("columns-plot", [
      { ...rows, type: "bar", orientation: "h", x: share, marker: { color: found.map((is) => (is ? RED : GREY)) }, width: 0.6,
        hovertemplate: "%{customdata}: %{x:.1%}<extra></extra>" },
      { ...rows, type: "scatter", mode: "markers", x: chance, marker: { symbol: "line-ns-open", size: 12, color: INK, line: { width: 2 } },
        hovertemplate: "%{customdata}, by chance: %{x:.1%}<extra></extra>" },
    ], {
      height: 54 + step * names.length, margin: { t: 10, r: 16, b: 44, l: room + 8 }, yaxis,
      xaxis: { tickformat: ".0%", rangemode: "tozero", title: { text: "share of the variance", standoff: 6 } },
    });
    if (names.length < 2) return;
    const cell = Math.min((widthOf("overlap-plot") - room - 18) / names.length, 48);
    const shown = places.filter((at) => at % Math.ceil(LINE / cell) === 0);
    draw("overlap-plot", [{
      type: "heatmap", x: places, y: places, z: grid((i, j) => overlap[i * names.length + j]), zmin: 0, zmax: 1, xgap: 1, ygap: 1,
      colorscale: [[0, "#f1f6fb"], [1, "#08306b"]], showscale: false, hoverongaps: false, texttemplate: cell < 28 ? "" : "%{z:.2f}", textfont: { size: 10 },
      customdata: grid((i, j) => [literal(names[j]), literal(names[i])]),
      hovertemplate: "%{customdata[0]} explains %{z:.0%} of %{customdata[1]}<extra></extra>",
    }], {
      width: room + 18 + cell * names.length, height: 20 + room + step * names.length, margin: { t: 10, r: 10, b: room + 10, l: room + 8 }, yaxis,
      xaxis: { ...ticks, tickvals: shown, ticktext: shown.map((at) => ticks.ticktext[at]), tickangle: -90 },
    });
  };
}

function correlationMap() {
  const hundredths = unpack(study.correlations.hundredths, Int8Array);
  const arranged = orderMenu("correlation", study.condition ?? study.batch, redraw, { name: "similarity", order: study.correlations.clustered });

  function redraw() {
    const { layout, order, edges, key } = sampleRows("correlation", arranged(), COLOUR_BAR_HEIGHT, 10);
    drawKey("correlation", key);
    const sides = layout.margin.l + layout.margin.r;
    const side = Math.min(widthOf("correlation-plot") - sides, Math.max(layout.height - COLOUR_BAR_HEIGHT - 10, 220));
    const grid = (cell) => order.map((i) => order.map((j) => cell(i, j)));
    const verticals = layout.shapes.map(({ y0, line }) => ({ type: "line", yref: "paper", y0: 0, y1: 1, x0: y0, x1: y0, line }));
    draw("correlation-plot", [{
      type: "heatmap", x: edges, y: edges, z: grid((i, j) => (hundredths[i * n + j] < -100 ? null : hundredths[i * n + j] / 100)), zmin: -1, zmax: 1,
      colorscale: [[0, "#053061"], [0.25, "#6bacd1"], [0.5, "#f7f7f7"], [0.75, "#e58368"], [1, "#67001f"]], hoverongaps: false,
      colorbar: colourBar("correlation", side), text: grid((i, j) => `${sampleName(i)}<br>${sampleName(j)}`),
      hovertemplate: "%{text}<br>r = %{z:.2f}<extra></extra>",
    }], { ...layout, width: side + sides, shapes: [...layout.shapes, ...verticals], plot_bgcolor: PALE, xaxis: { visible: false } });
  }
  return redraw;
}

// The largest of 1, 2 and 5 times a power of ten that is at most this number.
const roundDown = (number) => [5, 2, 1].map((digit) => digit * 10 ** Math.floor(Math.log10(number))).find((each) => each <= number);

// A panel for each measure, side by side. Those that the width has no room for go to further plots below.
function quality() {
  const arranged = orderMenu("quality", study.batch ?? study.condition, redraw);
  const percentiles = study.percentiles && unpack(study.percentiles);
  const allPanels = [...study.measures, ...(percentiles ? [{ name: "Prepared values" }] : [])];
  const LEAST_PANEL = 80; // pixels

  function boxes({ order, edges, middles }) {
    return [0, 1].map((isMarked) => {
      const places = range(n).filter((at) => study.marked[order[at]] === isMarked);
      const [lowerfence, q1, median, q3, upperfence] = range(5).map((k) => places.map((at) => percentiles[5 * order[at] + k]));
      const width = 0.7 * places.reduce((least, at) => Math.min(least, edges[at + 1] - edges[at]), 20);
      const line = { color: isMarked ? RED : "#666", width: 1 };
      return { type: "box", orientation: "h", y: places.map((at) => middles[at]), lowerfence, q1, median, q3, upperfence, line, width, hoverinfo: "x" };
    });
  }

  const bars = ({ order, edges, middles }, all, format) => [{
    ...(n <= MAX_LABELLED ? { type: "bar", orientation: "h", width: range(n).map((at) => 0.7 * (edges[at + 1] - edges[at])) } : { type: "scatter", mode: "markers" }),
    y: middles, x: order.map((i) => all[i]), customdata: order.map(sampleName),
    marker: { color: order.map((i) => (study.marked[i] ? RED : GREY)), size: 4 }, hovertemplate: `%{customdata}: %{x:${format}}<extra></extra>`,
  }];

  function drawPanels(id, own, count, rows) {
    const layout = structuredClone(rows.layout);
    const traces = own.flatMap(({ name, values, format, typical }, at) => {
      const [all, xaxis] = [values && unpack(values), at ? `x${at + 1}` : "x"];
      const [low, high] = span([0, ...all ?? [], typical], 0);
      const end = Math.max(high, -low) || 1;
      layout[`xaxis${at + 1}`] = {
        type: "linear", domain: [at / count, (at + 0.86) / count], side: "top", anchor: "y", nticks: 3, tickangle: 0, tickfont: { size: 10 },
        title: { text: literal(name).replace(/^(.{5,}?) /, "$1<br>"), font: { size: 11 }, standoff: 4 },
        ...(all ? { range: [1.05 * low, 1.05 * end], tickvals: [0, roundDown(0.85 * end)], tickformat: format.endsWith("%") ? "~%" : high >= 1000 ? "~s" : "" } : {}),
      };
      if (typical) layout.shapes.push(limitLine(typical, xaxis));
      return (all ? bars(rows, all, format) : boxes(rows)).map((trace) => ({ ...trace, xaxis }));
    });
    draw(id, traces, layout);
  }

  function redraw() {
    const isEvidence = ({ key }) => spotlight.section === "quality" && Boolean(EVIDENCE[spotlight.kind]?.includes(key));
    const panels = [...allPanels].sort((a, b) => isEvidence(b) - isEvidence(a));
    const rows = sampleRows("quality", arranged(), 62, 10);
    const room = Math.max(Math.floor((widthOf("quality-plot") - rows.layout.margin.l - rows.layout.margin.r) / LEAST_PANEL), 1);
    const count = Math.ceil(panels.length / Math.ceil(panels.length / room));
    drawKey("quality", rows.key);
    for (const plot of byId("quality-more").children) Plotly.purge(plot);
    byId("quality-more").replaceChildren();
    for (let start = 0; start < panels.length; start += count) {
      const id = start ? `quality-plot-${start}` : "quality-plot";
      if (start) byId("quality-more").append(Object.assign(document.createElement("div"), { id, className: "plot" }));
      drawPanels(id, panels.slice(start, start + count), count, rows);
    }
  }
  return redraw;
}
