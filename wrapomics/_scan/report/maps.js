// Plots with a row for each column of the sheet, or for each sample. Each returns its redraw.
function sheetColumns() {
  const { names, found } = study.associations;
  const [share, chance, overlap] = ["share", "chance", "overlap"].map((name) => Array.from(unpack(study.associations[name])));
  const places = range(names.length);
  const grid = (cell) => places.map((i) => places.map((j) => cell(i, j)));
  const marks = { y: places, customdata: names.map(literal) };

  return () => {
    const room = widest(names, widthOf("columns-plot") / 3) + 1;
    const step = Math.min(names.length > 14 ? 16 : 28, (PAPER_HEIGHT - room) / names.length);
    const ticks = { tickvals: places, ticktext: names.map((name) => fitted(name, room)), showgrid: false, zeroline: false, tickfont: { size: 11 } };
    const yaxis = { ...ticks, range: [names.length - 0.5, -0.5] };
    draw("columns-plot", [
      { ...marks, type: "bar", orientation: "h", x: share, marker: { color: found.map((is) => (is ? RED : GREY)) }, width: 0.6,
        hovertemplate: "%{customdata}: %{x:.1%}<extra></extra>" },
      { ...marks, type: "scatter", mode: "markers", x: chance, marker: { symbol: "line-ns-open", size: 12, color: INK, line: { width: 2 } },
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
    const { order, runs } = arranged();
    const layout = sampleRows({ order, runs }, COLOUR_BAR_HEIGHT, 10);
    const sides = layout.margin.l + layout.margin.r;
    const side = Math.min(widthOf("correlation-plot") - sides, Math.max(layout.height - COLOUR_BAR_HEIGHT - 10, 220));
    const grid = (cell) => order.map((i) => order.map((j) => cell(i, j)));
    const verticals = layout.shapes.map(({ y0, line }) => ({ type: "line", yref: "paper", y0: 0, y1: 1, x0: y0, x1: y0, line }));
    draw("correlation-plot", [{
      type: "heatmap", z: grid((i, j) => (hundredths[i * n + j] < -100 ? null : hundredths[i * n + j] / 100)), zmin: -1, zmax: 1,
      colorscale: [[0, "#053061"], [0.25, "#6bacd1"], [0.5, "#f7f7f7"], [0.75, "#e58368"], [1, "#67001f"]], hoverongaps: false,
      colorbar: colourBar("correlation", side), text: grid((i, j) => `${sampleName(i)}<br>${sampleName(j)}`),
      hovertemplate: "%{text}<br>r = %{z:.2f}<extra></extra>",
    }], { ...layout, width: side + sides, shapes: [...layout.shapes, ...verticals], plot_bgcolor: PALE, xaxis: { visible: false } });
  }
  return redraw;
}

// A panel for each measure, side by side. Those that the width has no room for go to further plots below.
function quality() {
  const arranged = orderMenu("quality", study.batch ?? study.condition, redraw);
  const percentiles = study.percentiles && unpack(study.percentiles);
  const panels = [...(percentiles ? [{ name: "prepared values" }] : []), ...study.measures];
  const LEAST_PANEL = 92;

  function boxes(order) {
    return [0, 1].map((isMarked) => {
      const places = range(n).filter((at) => study.marked[order[at]] === isMarked);
      const [lowerfence, q1, median, q3, upperfence] = range(5).map((k) => places.map((at) => percentiles[5 * order[at] + k]));
      const line = { color: isMarked ? RED : "#666", width: 1 };
      return { type: "box", orientation: "h", y: places, lowerfence, q1, median, q3, upperfence, line, width: 0.7, hoverinfo: "x" };
    });
  }

  const bars = (order, all) => [{
    ...(n <= MAX_LABELLED ? { type: "bar", orientation: "h", width: 0.7 } : { type: "scatter", mode: "markers" }),
    y: range(n), x: order.map((i) => all[i]), customdata: order.map(sampleName),
    marker: { color: order.map((i) => (study.marked[i] ? RED : GREY)), size: 4 }, hovertemplate: "%{customdata}: %{x:.4~g}<extra></extra>",
  }];

  function drawPanels(id, own, count, { order, runs }) {
    const layout = sampleRows({ order, runs }, 62, 10);
    const traces = own.flatMap(({ name, values }, at) => {
      const all = values && unpack(values);
      const text = literal(name).replace(/^(.{7,}?) /, "$1<br>");
      layout[`xaxis${at + 1}`] = {
        type: "linear", domain: [at / count, (at + 0.86) / count], side: "top", anchor: "y", nticks: 3, tickangle: 0, tickfont: { size: 10 }, rangemode: all ? "tozero" : "normal",
        title: { text, font: { size: 11 }, standoff: 4 }, ...(all?.every((each) => !each) ? { range: [0, 1] } : {}),
      };
      return (all ? bars(order, all) : boxes(order)).map((trace) => ({ ...trace, xaxis: `x${at + 1}` }));
    });
    draw(id, traces, layout);
  }

  function redraw() {
    const { margin } = sampleRows(arranged(), 0, 0);
    const room = Math.max(Math.floor((widthOf("quality-plot") - margin.l - margin.r) / LEAST_PANEL), 1);
    const count = Math.ceil(panels.length / Math.ceil(panels.length / room));
    for (const plot of byId("quality-more").children) Plotly.purge(plot);
    byId("quality-more").replaceChildren();
    for (let start = 0; start < panels.length; start += count) {
      const id = start ? `quality-plot-${start}` : "quality-plot";
      if (start) byId("quality-more").append(Object.assign(document.createElement("div"), { id, className: "plot" }));
      drawPanels(id, panels.slice(start, start + count), count, arranged());
    }
  }
  return redraw;
}
