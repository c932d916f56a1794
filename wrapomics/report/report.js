(() => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const unpack = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const [value, predicted, residual, flag, scores] = [data.value, data.predicted, data.residual, data.flag, data.scores].map(unpack);
  const n = data.samples.length;
  const d = data.variables.length;

  // Plotly reads tags in any text that it draws, and merges categories of the same name.
  const literal = (text) => text.replace(/[&<>$]/g, (c) => `&#${c.charCodeAt(0)};`);
  const distinct = (names) => {
    const seen = new Map();
    return names.map((name) => {
      seen.set(name, (seen.get(name) || 0) + 1);
      return literal(name || "(no name)") + (seen.get(name) > 1 ? ` (${seen.get(name)})` : "");
    });
  };
  const shortened = (names, labels) => {
    const aliases = {};
    names.forEach((name, i) => {
      if (name.length > 24) aliases[labels[i]] = literal(`${name.slice(0, 12)}…${name.slice(-11)}`);
    });
    return aliases;
  };
  const samples = distinct(data.samples);
  const variables = distinct(data.variables);
  const axis = (names, labels) => ({
    type: "category", labelalias: shortened(names, labels), automargin: true, showgrid: false, tickfont: { size: 10 },
  });
  // Listed in full, since the defaults include one that uploads the data.
  const buttons = ["toImage", "zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"];
  const config = { displaylogo: false, responsive: true, modeBarButtons: [buttons] };
  const font = { family: "system-ui, sans-serif" };
  const hoverlabel = { bgcolor: "#fff", font: { color: "#222" } };

  // Unflagged cells are 0. Flagged ones run from ±1 at the cutoff to ±2 at the deepest colour.
  const depth = (at) => {
    if (Number.isNaN(residual[at])) return null;
    const ratio = Math.max(Math.abs(residual[at]) / data.cutoff, 1);
    return flag[at] * (1 + Math.min(Math.log(ratio) / Math.log(data.deepest), 1));
  };
  const grid = (cell) => samples.map((_, i) => variables.map((_, j) => cell(i * d + j)));
  const [farLower, lower, fine, higher, farHigher] = data.colours;
  const starts = data.group.map((_, i) => i).filter((i) => i === 0 || data.group[i] !== data.group[i - 1]);
  const groups = (starts.length > 60 ? [] : starts).map((start, at) => ({
    start, stop: starts[at + 1] ?? n, name: literal(data.groups[data.group[start]].slice(0, 20)),
  }));
  const named = groups.filter((group) => group.stop - group.start >= n / 45);
  const flagged = samples.filter((_, i) => data.flagged[i]);

  Plotly.newPlot("cellmap", [
    {
      type: "heatmap", x: variables, y: samples, z: grid(depth), zmin: -2, zmax: 2,
      customdata: grid((at) => [value[at], predicted[at], residual[at], samples[Math.floor(at / d)], variables[at % d]]),
      showscale: false, hoverongaps: false,
      colorscale: [[0, farLower], [0.25, lower], [0.3, fine], [0.7, fine], [0.75, higher], [1, farHigher]],
      hovertemplate: "sample %{customdata[3]}<br>gene %{customdata[4]}<br>value %{customdata[0]:.4~g}" +
        "<br>predicted %{customdata[1]:.4~g}<br>residual %{customdata[2]:.1f}<extra></extra>",
    },
    {
      type: "scatter", mode: "markers", xaxis: "x2", x: flagged.map(() => 0), y: flagged,
      marker: { symbol: "triangle-left", color: "#222", size: 8 }, hovertemplate: "%{y} is flagged<extra></extra>",
    },
  ], {
    font, hoverlabel, showlegend: false, height: Math.min(Math.max(200 + 14 * n, 330), 820),
    margin: { t: 30, r: named.length ? 110 : 10, b: 20, l: 20 },
    xaxis: { ...axis(data.variables, variables), tickangle: -90, domain: [0, 0.985] },
    xaxis2: { domain: [0.985, 1], visible: false, fixedrange: true, range: [-1, 1] },
    yaxis: { ...axis(data.samples, samples), range: [n - 0.5, -0.5] },
    shapes: groups.slice(1).map(({ start }) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: start - 0.5, y1: start - 0.5, line: { color: "#222", width: 1 },
    })),
    annotations: named.map(({ start, stop, name }) => ({
      text: name, xref: "paper", x: 1, xanchor: "left", y: (start + stop - 1) / 2, showarrow: false,
    })),
  }, config);

  Plotly.newPlot("scores", [{
    type: "scatter", mode: "markers", x: samples, y: Array.from(scores),
    marker: { color: data.flagged.map((flag) => (flag ? "#c7222a" : "#8c8c8c")), size: n > 500 ? 4 : 8 },
    hovertemplate: "%{x}<br>score %{y:.2f}<extra></extra>",
  }], {
    font, hoverlabel, height: 340, margin: { t: 30, r: 10, b: 20, l: 55 }, hovermode: "closest",
    xaxis: { ...axis(data.samples, samples), tickangle: -90 },
    yaxis: { title: { text: "score" }, zeroline: false },
    shapes: [
      { type: "line", xref: "paper", x0: 0, x1: 1, y0: data.rowCutoff, y1: data.rowCutoff, line: { dash: "dash", width: 1 } },
      ...groups.filter((_, at) => at % 2).map(({ start, stop }) => ({
        type: "rect", yref: "paper", y0: 0, y1: 1, x0: start - 0.5, x1: stop - 0.5, fillcolor: "#f0f0f0",
        line: { width: 0 }, layer: "below",
      })),
    ],
    annotations: named.map(({ start, stop, name }) => ({
      text: name, yref: "paper", y: 1, yanchor: "bottom", x: (start + stop - 1) / 2, showarrow: false,
    })),
  }, config);
})();
