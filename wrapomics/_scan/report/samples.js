// Plots with a point for each sample: principal components, labels, hidden groups and confounding. Each returns its redraw.
const marked = range(n).filter((i) => study.marked[i]);
const component = (packed, count, at) => unpack(packed).filter((_, place) => place % count === at);
const componentTitle = (shares, at) => `PC${at + 1}, ${(100 * shares[at]).toFixed(0)}&#37;`;

function pca() {
  const count = study.projections[0].shares.length;
  const components = range(count).map((at) => ({ name: `PC${at + 1}`, at }));
  const colour = menu("pca-colour", [NOTHING, ...study.columns, ...study.measures], study.batch ?? study.condition, redraw);
  const [across, up] = [menu("pca-x", components, "PC1", redraw), menu("pca-y", components, "PC2", redraw)];
  byId("pca-search").addEventListener("input", redraw);

  // The samples that the search finds: the one of exactly that name, or else all whose names hold the text.
  function sought() {
    const text = byId("pca-search").value.trim().toLowerCase();
    const having = (test) => range(n).filter((i) => test(study.samples[i].toLowerCase()));
    const found = !text ? [] : having((name) => name === text).length ? having((name) => name === text) : having((name) => name.includes(text));
    const among = n < study.nSamples ? ` among the ${counted(n, "sample")} shown` : "";
    byId("pca-found").textContent = text ? `Found ${counted(found.length, "sample")}${among}.` : "";
    return found;
  }

  function redraw() {
    const found = sought();
    const named = [...new Set([...found, ...(study.reference ? range(n) : marked)])];
    const unnamed = study.projections.map(({ scores, shares }, panel) => {
      const [id, chosen] = [panel ? "pca-after-plot" : "pca-plot", [across().at, up().at]];
      const [x, y] = chosen.map((at) => component(scores, count, at));
      const [xaxis, yaxis] = chosen.map((at) => ({ title: `${componentTitle(shares, at)} of the variance` }));
      const [oldX, oldY] = chosen.map((at) => study.reference && Array.from(component(study.reference.scores, count, at)));
      const behind = study.reference && { type: "scatter", mode: "markers", x: oldX, y: oldY, marker: { color: PALE, size: 7 }, hoverinfo: "skip" };
      const height = isPrinting && study.projections.length > 1 ? 360 : 470;
      return samplePlot(id, { x, y, column: colour(), named, xaxis, yaxis, height, behind });
    });
    drawKey("pca-key", colour(), study.reference ? [["the reference", { colour: PALE }]] : []);
    byId("pca-unnamed").textContent = Math.max(...unnamed) ? `There is no room to name ${Math.max(...unnamed)} of the ringed samples.` : "";
  }
  return redraw;
}

function labels() {
  const chosen = menu("labels-column", study.labels, study.labels[0].name, redraw);

  function redraw() {
    const column = chosen();
    const scores = unpack(column.scores);
    const [low, high] = span([0, 1, ...scores]);
    const [unchecked, aside] = [scores.filter(Number.isNaN).length, low - 0.12 * (high - low)];
    const ticks = { tickvals: [0, 1], ticktext: ["its own", "another"], range: [unchecked ? 2 * aside - low : low, high] };
    const band = { type: "rect", yref: "paper", y0: 0, y1: 1, x0: ticks.range[0], x1: low, fillcolor: "#e4e4e4", line: { width: 0 }, layer: "below" };
    samplePlot("labels-plot", {
      ...groupAxis(column.groups, column.name), column, named: column.accused, shapes: unchecked ? [band] : [],
      x: scores.map((score) => (Number.isNaN(score) ? aside : score)), y: range(n).map((i) => column.codes[i] + jitter(i)),
      xaxis: { title: "the group that its markers fit", ...ticks },
    });
    byId("labels-unchecked").textContent = unchecked ? `The grey band has the ${counted(unchecked, "sample")} that could not be checked.` : "";
  }
  return redraw;
}

function hiddenGroups() {
  const [x, second] = study.hidden.factors.map((text) => unpack(text));
  const titles = study.hidden.numbers.map((number) => `hidden factor ${number}`);
  const apart = range(n).filter((i) => study.hidden.codes[i] > 0);
  return () => {
    const yaxis = second ? { title: titles[1] } : { title: "", visible: false };
    const named = apart.length <= MAX_NAMED / 4 ? apart : [];
    samplePlot("hidden-plot", { x, y: second ?? range(n).map(jitter), column: study.hidden, named, xaxis: { title: titles[0] }, yaxis, height: 380 });
    drawKey("hidden-key", study.hidden);
  };
}

// The condition against another column: numbers of samples for its groups, or the samples along its values.
function confounding() {
  const condition = study.columns.find(({ name }) => name === study.condition);
  const chosen = menu("confounding-column", study.columns.filter(({ name }) => study.confounded.includes(name)), study.batch, redraw);

  function redraw() {
    const { name, groups, codes, values } = chosen();
    if (values) {
      const y = range(n).map((i) => condition.codes[i] + jitter(i));
      const xaxis = { title: fitted(name, 200, 13) };
      samplePlot("confounding-plot", { ...groupAxis(condition.groups, condition.name), x: unpack(values), y, column: condition, named: [], xaxis });
      return;
    }
    const counts = groups.map(() => condition.groups.map(() => 0));
    for (const i of range(n)) counts[codes[i]][condition.codes[i]] += 1;
    const { yaxis, left, height } = groupAxis(groups, name);
    const step = Math.min((widthOf("confounding-plot") - left - 10) / condition.groups.length, 110);
    const [isUpright, places] = [widest(condition.groups, 200) > step - 4, range(condition.groups.length).filter((at) => at % Math.ceil(13 / step) === 0)];
    const below = isUpright ? widest(condition.groups, 110) + 1 : 14;
    draw("confounding-plot", [{
      type: "heatmap", z: counts, zmin: 0, colorscale: [[0, "#f4f4f4"], [0.001, "#deebf7"], [1, "#4292c6"]], showscale: false, xgap: 2, ygap: 2,
      texttemplate: step > 24 && height / groups.length > 14 ? "%{z}" : "", textfont: { color: INK, size: 11 }, hovertemplate: "%{z} samples<extra></extra>",
    }], {
      width: left + 10 + step * condition.groups.length, height: height + below, margin: { t: 10, r: 10, b: below + 34, l: left },
      yaxis: { ...yaxis, title: { text: yaxis.title, standoff: 6 }, tickfont: { size: 11 }, showgrid: false, zeroline: false },
      xaxis: {
        title: { text: fitted(condition.name, 150, 14), standoff: 6 }, tickangle: isUpright ? -90 : 0, tickfont: { size: 11 }, showgrid: false, zeroline: false,
        tickvals: places, ticktext: places.map((at) => fitted(condition.groups[at], isUpright ? below : step)),
      },
    });
  }
  return redraw;
}
