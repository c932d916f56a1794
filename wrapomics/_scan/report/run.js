// Plots of a run: the signal and the components along its order, the QCs' precision, and the blanks. Each returns its redraw.
const BLANK = { colour: INK, shape: "diamond", isOpen: true };
const SHOWN_COMPONENTS = 3;
const NAMED_ENDS = 3; // of the blanks with the most signal, and of the faint samples with the least

function drift() {
  const [order, signal] = [unpack(study.drift.order), unpack(study.drift.signal)];
  const blanks = { ...study.drift.blanks, order: unpack(study.drift.blanks.order), signal: unpack(study.drift.blanks.signal) };
  const placed = range(blanks.names.length).filter((i) => Number.isFinite(blanks.order[i]));
  const colour = menu("drift-colour", [NOTHING, ...study.columns], study.batch ?? study.condition, redraw);
  const qcs = range(n).filter((i) => study.drift.isQc[i]);
  const whole = span([...order, ...blanks.order], 0.02);

  // Where each batch lies in the run, unless batches were run in turns.
  function batchRuns() {
    const batch = study.columns.find(({ name }) => name === study.batch);
    const runs = (batch?.groups ?? []).map((name, at) => {
      const [from, to] = span(order.filter((_, i) => batch.codes[i] === at), 0);
      return { name, from, to };
    }).sort((a, b) => a.from - b.from);
    return runs.every((run, at) => !at || run.from > runs[at - 1].to) ? runs : [];
  }

  // Panels above each other, each with a title, the samples' values and perhaps a trace of its own.
  function drawPanels(id, panels) {
    const [width, isFirst] = [widthOf(id), id === "signal-plot"];
    const [size, top] = [n > 150 || width < 420 ? 4 : 8, isFirst && colour().values ? COLOUR_BAR_HEIGHT + 18 : 20];
    const { key, ...banded } = bands(batchRuns(), (width - 66) / (whole[1] - whole[0]));
    const found = spotlit("run");
    const layout = {
      height: top + 44 + panels.length * (isFirst ? 170 : 130), margin: { t: top, r: 10, b: 44, l: 56 }, ...banded,
      xaxis: { range: whole, title: { text: fitted(study.drift.name, width - 80, 14), standoff: 6 }, zeroline: false, showgrid: false, anchor: `y${panels.length}` },
    };
    const traces = panels.flatMap(({ title, y, extra = [] }, at) => {
      const domain = [1 - (at + (isFirst ? 1 : 0.94)) / panels.length, 1 - at / panels.length];
      const ys = [...y, ...extra.flatMap((trace) => trace.y)];
      layout[`yaxis${at + 1}`] = { domain, title: { text: title, font: { size: 12 }, standoff: 4 }, zeroline: false, nticks: 5, range: span(ys) };
      const bar = isFirst ? { ...colourBar(colour().name, width - 70), ypad: 20 } : undefined;
      const points = sampleTraces(colour(), order, y, size, { bar, ringed: qcs, found, ringWidth: 3 });
      return [...points, ...extra].map((trace) => ({ ...trace, yaxis: `y${at + 1}` }));
    });
    if (isFirst) {
      const named = found.map((i) => ({ x: order[i], y: signal[i], name: study.samples[i], short: shortName(i, 150), found: true }));
      const names = pointNames(named, [...order], signal, width, { ...layout, yaxis: layout.yaxis1 }, key.length + 1);
      layout.annotations.push(...names.annotations);
      key.push(...names.key);
    }
    draw(id, traces, layout);
    return key;
  }

  function redraw() {
    const extra = [{ ...dots(placed, blanks.order, blanks.signal, blanks.names), marker: { symbol: "diamond-open", size: 9, color: INK } }];
    const key = drawPanels("signal-plot", [{ title: "signal, as measured", y: signal, extra }]);
    const keys = study.projections.map(({ scores, shares }, panel) => {
      const shown = range(Math.min(shares.length, SHOWN_COMPONENTS));
      return drawPanels(panel ? "drift-after-plot" : "drift-plot", shown.map((at) => ({ title: componentTitle(shares, at), y: component(scores, shares.length, at) })));
    });
    const symbols = [[qcs, "pooled QC", RING], [placed, "blank", BLANK], [spotlit("run"), "in this finding", FOUND]].filter(([chosen]) => chosen.length);
    drawKey("drift", columnKey(colour()), symbols.map(([, name, style]) => ({ name, ...style })), key.length ? key : keys[0] ?? []);
  }
  return redraw;
}

const DOTTED = { color: INK, width: 1, dash: "dot" };
const limitLine = (x, xref = "x") => ({ type: "line", xref, yref: "paper", y0: 0, y1: 1, x0: x, x1: x, line: DOTTED });

function precision() {
  const { names, isImprecise, nImprecise, limits: [maxRsd, maxRatio] } = study.precision;
  const curves = [["as measured", "before", GREY], ["after", "after", BLUE]];
  const highest = Math.min(Math.max(unpack(study.precision.before)[89], 2 * maxRsd), 1.5);
  const frame = { height: 320, margin: { t: 10, r: 20, b: 44, l: 62 } };
  const xaxis = (text) => ({ range: [0, highest], ticks: "outside", tickformat: ".0%", title: { text, standoff: 6 } });

  // Both figures of each feature. One that lies beyond the axes is drawn at their edge.
  function drawLimits() {
    const [rsd, ratio, top] = [unpack(study.precision.rsd), unpack(study.precision.dRatio), 3 * maxRatio];
    const all = range(names.length);
    draw("limits-plot", [{
      ...dots(all, rsd.map((each) => Math.min(each, highest)), ratio.map((each) => Math.min(each, top)), names), cliponaxis: false,
      marker: { size: 4, opacity: 0.6, color: isImprecise.map((is) => (is ? RED : GREY)) }, customdata: all.map((j) => [rsd[j], ratio[j]]),
      hovertemplate: "%{text}<br>RSD %{customdata[0]:.1%}<br>D-ratio %{customdata[1]:.2f}<extra></extra>",
    }], {
      ...frame, xaxis: xaxis("RSD after"), yaxis: { range: [0, top], title: { text: "D-ratio after", standoff: 6 } },
      shapes: [limitLine(maxRsd), { type: "line", xref: "paper", x0: 0, x1: 1, y0: maxRatio, y1: maxRatio, line: DOTTED }],
    });
    drawKey("limits", { name: "within both limits", colour: GREY }, { name: `imprecise: ${nImprecise.toLocaleString("en")}`, colour: RED });
  }

  return () => {
    draw("precision-plot", curves.map(([name, key, color]) => ({
      type: "scatter", mode: "lines", x: Array.from(unpack(study.precision[key])), y: range(99).map((at) => (at + 1) / 100), line: { color, width: 2.5 },
      hovertemplate: `${name}: %{y:.0%} of the features are under %{x:.1%}<extra></extra>`,
    })), {
      ...frame, shapes: [limitLine(maxRsd)], xaxis: xaxis("RSD in the pooled QCs"),
      yaxis: { range: [0, 1], tickformat: ".0%", title: { text: "features below it", standoff: 6 } },
    });
    drawKey("precision", curves.map(([name, , colour]) => ({ name, colour, shape: "square" })));
    drawLimits();
  };
}

function blanks() {
  const { middles, counts, limit, names, isBlank } = study.blanks;

  function drawSignals() {
    const [x, all] = [Array.from(unpack(study.blanks.signal)), range(names.length)];
    const y = all.map((i) => isBlank[i] + jitter(i));
    const layout = {
      height: 320, margin: { t: 10, r: 10, b: 44, l: 62 },
      xaxis: { range: span([0, ...x]), title: { text: "signal over the typical sample's", standoff: 6 }, zeroline: false },
      yaxis: { range: [1.6, -0.6], tickvals: [0, 1], ticktext: ["samples", "blanks"], zeroline: false },
    };
    const found = spotlit("blanks", names);
    const rising = [...all].sort((a, b) => x[a] - x[b]);
    const [fullest, faintest] = [rising.filter((i) => isBlank[i] && x[i] > 0.05).slice(-NAMED_ENDS), rising.filter((i) => !isBlank[i] && x[i] < 0.05).slice(0, NAMED_ENDS)];
    const named = [...new Set([...found, ...fullest, ...faintest])].map((i) => ({ x: x[i], y: y[i], name: names[i], found: found.includes(i) }));
    const marker = { size: 8, color: all.map((i) => (isBlank[i] ? INK : GREY)), symbol: all.map((i) => (isBlank[i] ? "diamond-open" : "circle")) };
    const { annotations, key } = pointNames(named, x, y, widthOf("blank-signal-plot"), layout);
    draw("blank-signal-plot", [{ ...dots(all, x, y, names), marker }], { ...layout, annotations });
    drawKey("blank-signal", { name: "sample", colour: GREY }, { name: "blank", ...BLANK }, key);
  }

  return () => {
    drawKey("blanks", { name: "background", colour: RED, shape: "square" }, { name: "other features", colour: GREY, shape: "square" });
    if (names) drawSignals();
    draw("blanks-plot", [{
      type: "bar", x: middles, y: counts, marker: { color: middles.map((at) => (10 ** at > limit ? RED : GREY)) }, hovertemplate: "%{y} features<extra></extra>",
    }], {
      height: 320, margin: { t: 10, r: 16, b: 44, l: 62 }, bargap: 0.1, shapes: [limitLine(Math.log10(limit))],
      xaxis: { ticks: "outside", tickvals: [-3, -2, -1, 0, 1], ticktext: ["≤0.001", "0.01", "0.1", "1", "≥10"], title: { text: "in blanks over samples", standoff: 6 }, zeroline: false },
      yaxis: { title: { text: "features", standoff: 6 } },
    });
  };
}
