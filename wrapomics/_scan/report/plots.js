// The report's plots, one function for each.
const cells = study.cells;
const [value, predicted, residual] = [cells.value, cells.predicted, cells.residual].map((text) => unpack(text));
const flag = unpack(cells.flag, Int8Array);
const cellAt = (sample, gene) => sample * cells.genes.length + gene;
const widthOf = (id) => document.getElementById(id).clientWidth;

function colouredPoints(column, x, y, isFirst) {
  const points = (samples) => ({
    type: "scatter", mode: "markers", x: samples.map((i) => x[i]), y: samples.map((i) => y[i]), text: samples.map(sampleName),
  });
  const size = n > 1000 ? 4 : 9;
  if (column.values) {
    const values = unpack(column.values);
    const [known, gaps] = [true, false].map((wanted) => range(n).filter((i) => Number.isFinite(values[i]) === wanted));
    const marker = { size, color: known.map((i) => values[i]), colorscale: "Viridis", showscale: isFirst, colorbar: { thickness: 14 } };
    return [
      { ...points(known), marker, showlegend: false, hovertemplate: "%{text}: %{marker.color:.4~g}<extra></extra>" },
      { ...points(gaps), marker: { size, color: "#cdcdcd" }, showlegend: false, hovertemplate: "%{text}: no value<extra></extra>" },
    ];
  }
  const symbols = ["circle", "square", "triangle-up", "diamond", "cross"];
  const [colours, styles] = [study.palette.length, study.palette.length * symbols.length];
  return range(Math.min(column.groups.length, styles)).map((style) => {
    const samples = range(n).filter((i) => column.codes[i] % styles === style);
    return {
      ...points(samples), name: short(column.groups[style]), legendgroup: `group ${style}`,
      showlegend: isFirst && column.groups.length > 1 && column.groups.length <= styles,
      marker: { size, color: study.palette[style % colours], symbol: symbols[Math.floor(style / colours)] },
      customdata: samples.map((i) => literal(column.groups[column.codes[i]])), hovertemplate: "%{text}<br>%{customdata}<extra></extra>",
    };
  });
}

function pca() {
  const count = study.projections[0].shares.length;
  const components = range(count).map((at) => ({ name: `PC${at + 1}`, at }));
  const nothing = { name: "nothing", groups: [""], codes: Array(n).fill(0) };
  const colour = menu("pca-colour", [nothing, ...study.columns, ...study.measures], study.batch ?? study.condition, redraw);
  const [across, up] = [menu("pca-x", components, "PC1", redraw), menu("pca-y", components, "PC2", redraw)];
  const marked = range(n).filter((i) => study.marked[i]);

  function redraw() {
    const layout = { height: 520, margin: { t: 40, r: 20, b: 50, l: 60 }, annotations: [], legend: { title: { text: short(colour().name) } } };
    const panels = study.projections.length;
    const traces = study.projections.flatMap(({ name, scores, shares }, panel) => {
      const all = unpack(scores);
      const [x, y] = [across(), up()].map(({ at }) => range(n).map((i) => all[i * count + at]));
      const suffix = panel ? panel + 1 : "";
      const title = ({ name, at }) => ({ text: `${name}, ${(100 * shares[at]).toFixed(0)}% of the variance` });
      const domain = [panel / panels + (panel ? 0.05 : 0), (panel + 1) / panels - (panel < panels - 1 ? 0.05 : 0)];
      layout[`xaxis${suffix}`] = { title: title(across()), domain, zeroline: false, anchor: `y${suffix}` };
      layout[`yaxis${suffix}`] = { title: title(up()), zeroline: false, anchor: `x${suffix}` };
      if (panels > 1) {
        layout.annotations.push({ text: `<b>${name}</b>`, xref: `x${suffix} domain`, x: 0.5, yref: "paper", y: 1, yanchor: "bottom", showarrow: false });
      }
      const points = marked.slice(0, 60).map((i) => ({ x: x[i], y: y[i], name: study.samples[i] }));
      const width = (widthOf("pca-plot") - 200) * (domain[1] - domain[0]);
      layout.annotations.push(...pointNames(points, x, y, width, 430, { xref: `x${suffix}`, yref: `y${suffix}` }));
      const rings = {
        type: "scatter", mode: "markers", x: marked.map((i) => x[i]), y: marked.map((i) => y[i]), hoverinfo: "skip", showlegend: false,
        marker: { symbol: "circle-open", size: n > 1000 ? 8 : 16, color: INK },
      };
      return [...colouredPoints(colour(), x, y, !panel), rings].map((trace) => ({ ...trace, xaxis: `x${suffix}`, yaxis: `y${suffix}` }));
    });
    draw("pca-plot", traces, layout);
  }
  redraw();
}

function drift() {
  const { scores, shares } = study.projections[0];
  const [all, order] = [unpack(scores), unpack(study.drift.order)];
  const nothing = { name: "nothing", groups: [""], codes: Array(n).fill(0) };
  const colour = menu("drift-colour", [nothing, ...study.columns], study.batch ?? study.condition, redraw);
  const component = menu("drift-y", range(shares.length).map((at) => ({ name: `PC${at + 1}`, at })), "PC1", redraw);
  const qcs = range(n).filter((i) => study.drift.isQc[i]);

  function redraw() {
    const y = range(n).map((i) => all[i * shares.length + component().at]);
    const rings = {
      type: "scatter", mode: "markers", x: qcs.map((i) => order[i]), y: qcs.map((i) => y[i]), name: "pooled QC", hoverinfo: "skip",
      marker: { symbol: "circle-open", size: n > 1000 ? 7 : 12, color: INK },
    };
    draw("drift-plot", [...colouredPoints(colour(), order, y, true), rings], {
      height: 400, margin: { t: 20, r: 20, b: 50, l: 60 }, legend: { title: { text: short(colour().name) } },
      xaxis: { title: { text: short(study.drift.name) }, zeroline: false }, yaxis: { title: { text: component().name }, zeroline: false },
    });
  }
  redraw();
}

function sheetColumns() {
  const { names, found } = study.associations;
  const [share, chance, overlap] = ["share", "chance", "overlap"].map((name) => Array.from(unpack(study.associations[name])));
  const places = range(names.length);
  const ticks = { tickvals: places, ticktext: names.map(short), automargin: true, showgrid: false, zeroline: false, tickfont: { size: 11 } };
  const grid = (cell) => places.map((i) => places.map((j) => cell(i, j)));
  const marks = { y: places, customdata: names.map(literal) };
  draw("columns-plot", [
    { ...marks, type: "bar", orientation: "h", x: share, marker: { color: found.map((is) => (is ? RED : GREY)) }, width: 0.6,
      hovertemplate: "%{customdata}: %{x:.1%}<extra></extra>" },
    { ...marks, type: "scatter", mode: "markers", x: chance, marker: { symbol: "line-ns-open", size: 12, color: INK, line: { width: 2 } },
      hovertemplate: "%{customdata}, by chance: %{x:.1%}<extra></extra>" },
    ...(names.length < 2 ? [] : [{
      type: "heatmap", xaxis: "x2", x: places, y: places, z: grid((i, j) => overlap[i * names.length + j]), zmin: 0, zmax: 1, xgap: 1, ygap: 1,
      colorscale: [[0, "#f1f6fb"], [1, "#08306b"]], showscale: false, hoverongaps: false, texttemplate: names.length > 14 ? "" : "%{z:.2f}",
      customdata: grid((i, j) => [literal(names[j]), literal(names[i])]),
      hovertemplate: "%{customdata[0]} explains %{z:.0%} of %{customdata[1]}<extra></extra>",
    }]),
  ], {
    height: 170 + (names.length > 14 ? 18 : 28) * names.length, showlegend: false, margin: { t: 20, r: 20, b: 60, l: 60 },
    yaxis: { ...ticks, range: [names.length - 0.5, -0.5] },
    xaxis: { domain: [0, 0.38], tickformat: ".0%", rangemode: "tozero", title: { text: "share of the variance" } },
    xaxis2: { ...ticks, domain: [0.43, Math.min(0.47 + 0.07 * names.length, 1)], tickangle: -60 },
  });
}

function genePlot() {
  let chosen = document.querySelector("#value-table tbody tr");
  const arranged = orderMenu("gene", study.condition ?? study.batch, redraw);

  function redraw() {
    const [sample, gene] = [Number(chosen.dataset.sample), Number(chosen.dataset.gene)];
    const { order, runs } = arranged();
    const of = (values) => order.map((i) => values[cellAt(i, gene)]);
    const [x, y, flags] = [range(n), of(value), of(flag)];
    const flagged = x.filter((at) => flags[at]).sort((a, b) => (order[b] === sample) - (order[a] === sample));
    const points = flagged.slice(0, 30).map((at) => ({ x: at, y: y[at], name: study.samples[order[at]] }));
    const size = n > 500 ? 4 : 8;
    const hover = { text: order.map(sampleName), type: "scatter", mode: "markers", x };
    chosen.classList.add("chosen");
    draw("gene-plot", [
      { ...hover, y: of(predicted), name: "predicted", marker: { symbol: "line-ew-open", color: INK, size, line: { width: 1.5 } },
        hovertemplate: "%{text}<br>predicted %{y:.4~g}<extra></extra>" },
      { ...hover, y, name: "value", hovertemplate: "%{text}<br>value %{y:.4~g}<extra></extra>",
        marker: { color: flags.map((side) => [BLUE, GREY, RED][side + 1]), size: order.map((i) => (i === sample ? 13 : size)) } },
    ], {
      height: 380, title: { text: literal(cells.genes[gene]), x: 0.05 }, margin: { t: 60, r: 20, b: 30, l: 60 },
      xaxis: { showticklabels: false, showgrid: false, zeroline: false, title: { text: "samples", standoff: 4 } },
      yaxis: { title: { text: "prepared value" }, zeroline: false },
      shapes: runs.filter((_, at) => at % 2).map(({ start, stop }) => ({
        type: "rect", yref: "paper", y0: 0, y1: 1, x0: start - 0.5, x1: stop - 0.5, fillcolor: "#f0f0f0", line: { width: 0 }, layer: "below",
      })),
      annotations: [
        ...runs.map(({ start, stop, name }) => ({ text: name, yref: "paper", y: 1, yanchor: "bottom", x: (start + stop - 1) / 2, showarrow: false })),
        ...pointNames(points, x, [...y, ...of(predicted)], widthOf("gene-plot") - 200, 290),
      ],
    });
  }

  for (const type of ["click", "keydown"]) {
    document.querySelector("#value-table tbody").addEventListener(type, (event) => {
      if (type === "keydown" && event.key !== "Enter") return;
      chosen.classList.remove("chosen");
      chosen = event.target.closest("tr") ?? chosen;
      redraw();
    });
  }
  redraw();
}

function correlationMap() {
  const hundredths = unpack(study.correlations.hundredths, Int8Array);
  const arranged = orderMenu("correlation", study.condition ?? study.batch, redraw, { name: "similarity", order: study.correlations.clustered });

  function redraw() {
    const { order, runs } = arranged();
    const layout = sampleRows({ order, runs }, 90);
    const grid = (cell) => order.map((i) => order.map((j) => cell(i, j)));
    const verticals = layout.shapes.map(({ y0, line }) => ({ type: "line", yref: "paper", y0: 0, y1: 1, x0: y0, x1: y0, line }));
    draw("correlation-plot", [{
      type: "heatmap", z: grid((i, j) => (hundredths[i * n + j] < -100 ? null : hundredths[i * n + j] / 100)), zmin: -1, zmax: 1,
      colorscale: [[0, "#053061"], [0.25, "#6bacd1"], [0.5, "#f7f7f7"], [0.75, "#e58368"], [1, "#67001f"]], hoverongaps: false,
      colorbar: { orientation: "h", thickness: 10, len: 260, lenmode: "pixels", y: 1, yanchor: "bottom" },
      text: grid((i, j) => `${sampleName(i)}<br>${sampleName(j)}`), hovertemplate: "%{text}<br>r = %{z:.2f}<extra></extra>",
    }], {
      ...layout, shapes: [...layout.shapes, ...verticals], plot_bgcolor: "#cdcdcd", xaxis: { visible: false },
      margin: { t: 70, b: 20, l: 130, r: Math.max(120, widthOf("correlation-plot") - 160 - layout.height) },
    });
  }
  redraw();
}

function quality() {
  const arranged = orderMenu("quality", study.batch ?? study.condition, redraw);
  const percentiles = study.percentiles && unpack(study.percentiles);

  function boxes(order) {
    return [0, 1].map((isMarked) => {
      const places = range(n).filter((at) => study.marked[order[at]] === isMarked);
      const [lowerfence, q1, median, q3, upperfence] = range(5).map((k) => places.map((at) => percentiles[5 * order[at] + k]));
      const line = { color: isMarked ? RED : "#666", width: 1 };
      return { type: "box", orientation: "h", y: places, lowerfence, q1, median, q3, upperfence, line, width: 0.7, hoverinfo: "x" };
    });
  }

  function redraw() {
    const { order, runs } = arranged();
    const layout = { ...sampleRows({ order, runs }, 110), margin: { t: 80, r: runs.length ? 100 : 20, b: 30, l: 80 } };
    const titles = [...(percentiles ? ["prepared values"] : []), ...study.measures.map(({ name }) => name)];
    const axis = (at) => (at ? `${at + 1}` : "");
    titles.forEach((title, at) => {
      layout[`xaxis${axis(at)}`] = {
        domain: [at / titles.length, (at + 0.88) / titles.length], side: "top", anchor: "y", nticks: 4, tickfont: { size: 10 },
        title: { text: title, font: { size: 12 }, standoff: 4 }, rangemode: percentiles && !at ? "normal" : "tozero",
      };
    });
    const traces = study.measures.map(({ values }, at) => {
      const all = unpack(values);
      const name = axis(at + titles.length - study.measures.length);
      if (all.every((each) => !each)) layout[`xaxis${name}`].range = [0, 1];
      return {
        ...(n <= MAX_LABELLED ? { type: "bar", orientation: "h", width: 0.7 } : { type: "scatter", mode: "markers" }),
        xaxis: `x${name}`, y: range(n), x: order.map((i) => all[i]), customdata: order.map(sampleName),
        marker: { color: order.map((i) => (study.marked[i] ? RED : GREY)), size: 4 }, hovertemplate: "%{customdata}: %{x:.4~g}<extra></extra>",
      };
    });
    draw("quality-plot", [...(percentiles ? boxes(order) : []), ...traces], layout);
  }
  redraw();
}

function cellmap() {
  const arranged = orderMenu("cellmap", study.batch ?? study.condition, redraw);
  const genes = range(cells.inCellmap);
  const [farLower, lower, fine, higher, farHigher] = cells.colours;
  // Unflagged cells are 0. Flagged ones run from ±1 at the cutoff to ±2 at the deepest colour.
  const depth = (at) => {
    if (Number.isNaN(residual[at])) return null;
    const ratio = Math.max(Math.abs(residual[at]) / cells.cutoff, 1);
    return flag[at] * (1 + Math.min(Math.log(ratio) / Math.log(cells.deepest), 1));
  };

  function redraw() {
    const { order, runs } = arranged();
    const grid = (cell) => order.map((i) => genes.map((j) => cell(cellAt(i, j), i, j)));
    draw("cellmap-plot", [{
      type: "heatmap", z: grid(depth), zmin: -2, zmax: 2, showscale: false, hoverongaps: false,
      customdata: grid((at, i, j) => [value[at], predicted[at], residual[at], sampleName(i), literal(cells.genes[j])]),
      colorscale: [[0, farLower], [0.25, lower], [0.3, fine], [0.7, fine], [0.75, higher], [1, farHigher]],
      hovertemplate: "sample %{customdata[3]}<br>gene %{customdata[4]}<br>value %{customdata[0]:.4~g}" +
        "<br>predicted %{customdata[1]:.4~g}<br>residual %{customdata[2]:.1f}<extra></extra>",
    }], {
      ...sampleRows({ order, runs }, 170), margin: { t: 150, r: runs.length ? 90 : 10, b: 20, l: 60 },
      xaxis: { side: "top", tickvals: genes, ticktext: genes.map((j) => short(cells.genes[j])), tickangle: -90, tickfont: { size: 9 }, showgrid: false, zeroline: false },
    });
  }
  redraw();
}

// Each is drawn in a task of its own, so that the verdict shows at once.
const plots = { pca, drift, columns: sheetColumns, gene: genePlot, correlation: correlationMap, quality, cellmap };
for (const [name, plot] of Object.entries(plots)) if (document.getElementById(`${name}-plot`)) setTimeout(plot);
