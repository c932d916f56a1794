// Plots with a point for each sample: principal components, labels, mixtures, hidden groups and confounding. Each returns its redraw.
const ROOM_OF_NAME = 100; // pixels of a plot's width for each sample that is named without a finding
const component = (packed, count, at) => unpack(packed).filter((_, place) => place % count === at);
const componentTitle = (shares, at) => `PC${at + 1}, ${(100 * shares[at]).toFixed(0)}&#37;`;

function pca() {
  const count = study.projections[0].shares.length;
  const components = range(count).map((at) => ({ name: `PC${at + 1}`, at }));
  const colour = menu("pca-colour", [NOTHING, ...study.columns, ...study.measures], study.batch ?? study.condition, redraw);
  const [across, up] = [menu("pca-x", components, "PC1", redraw), menu("pca-y", components, "PC2", redraw)];
  byId("pca-search").addEventListener("input", redraw);

  function redraw() {
    const typed = byId("pca-search").value.trim();
    const found = typed ? searchSamples(typed) : spotlit("pca");
    const among = n < study.nSamples ? ` among the ${counted(n, "sample")} shown` : "";
    byId("pca-found").textContent = typed ? `Found ${counted(found.length, "sample")}${among}.` : "";
    const marking = {
      found, foundAs: typed ? "found" : undefined, ...(study.reference ? { ringed: range(n), ringedAs: "new" } : { ringed: marked }),
    };
    const keys = study.projections.map(({ scores, shares }, panel) => {
      const [id, chosen] = [panel ? "pca-after-plot" : "pca-plot", [across().at, up().at]];
      const [x, y] = chosen.map((at) => component(scores, count, at));
      const [xaxis, yaxis] = chosen.map((at) => ({ title: `${componentTitle(shares, at)} of the variance` }));
      const [oldX, oldY] = chosen.map((at) => study.reference && Array.from(component(study.reference.scores, count, at)));
      const behind = study.reference && { type: "scatter", mode: "markers", x: oldX, y: oldY, marker: { color: PALE, size: 7 }, hoverinfo: "skip" };
      const height = isPrinting && study.projections.length > 1 ? 360 : 470;
      return samplePlot(id, { x, y, column: colour(), xaxis, yaxis, height, behind, ...marking });
    });
    const [longest] = keys.sort((a, b) => b.length - a.length);
    drawKey("pca", columnKey(colour()), study.reference ? { name: "the reference", colour: PALE } : [], longest);
  }
  return redraw;
}

// A plot with a row for each label, of a figure that grows towards another group. Any sample that lies as far as an accused
// one, or beyond the middle, is named too, so that none stands out without a name.
function towardsOtherGroup(id, { ends, xaxis, suffix }) {
  const chosen = menu(`${id}-column`, study[id], study[id][0].name, redraw);

  function redraw() {
    const column = chosen();
    const values = unpack(column.x);
    const [low, high] = span([...ends, ...values]);
    const [unchecked, aside] = [values.filter(Number.isNaN).length, low - 0.12 * (high - low)];
    const whole = [unchecked ? 2 * aside - low : low, high];
    const band = { type: "rect", yref: "paper", y0: 0, y1: 1, x0: whole[0], x1: low, fillcolor: "#e4e4e4", line: { width: 0 }, layer: "below" };
    const least = Math.min(0.5, ...column.accused.map((i) => values[i]));
    const far = range(n).filter((i) => values[i] >= least && !column.accused.includes(i)).sort((a, b) => values[b] - values[a]).slice(0, widthOf(`${id}-plot`) / ROOM_OF_NAME);
    const marking = samplePlot(`${id}-plot`, {
      ...groupAxis(column.groups, column.name), column, found: spotlit(id),
      ringed: [...column.accused, ...far.filter((i) => study.marked[i])], alsoNamed: far,
      x: values.map((value) => (Number.isNaN(value) ? aside : value)), y: range(n).map((i) => column.codes[i] + jitter(i)),
      xaxis: { ...xaxis(high), range: whole }, shapes: unchecked ? [band] : [], suffix: (i) => (Number.isNaN(values[i]) ? "" : suffix(values[i])),
    });
    drawKey(id, marking, unchecked ? { name: `${counted(unchecked, "sample")} that could not be checked`, colour: "#e4e4e4", shape: "square" } : []);
  }
  return redraw;
}

const labels = () => towardsOtherGroup("labels", {
  ends: [0, 1], suffix: () => "", xaxis: () => ({ title: "the group that its markers fit", tickvals: [0, 1], ticktext: ["its own", "another"] }),
});

const mixtures = () => towardsOtherGroup("mixtures", {
  ends: [0, 0.25],
  suffix: (share) => `, ${(100 * share).toFixed(0)}%`,
  xaxis: (high) => ({ title: "share of another group", tickformat: ".0%", tickvals: range(6).map((at) => at * (high > 0.5 ? 0.2 : 0.1)) }),
});

function hiddenGroups() {
  const [x, second] = study.hidden.factors.map((text) => unpack(text));
  const titles = study.hidden.numbers.map((number) => `hidden factor ${number}`);
  const apart = range(n).filter((i) => study.hidden.codes[i] > 0);
  return () => {
    const yaxis = second ? { title: titles[1] } : { title: "", visible: false };
    const marking = samplePlot("hidden-plot", {
      x, y: second ?? range(n).map(jitter), column: study.hidden, xaxis: { title: titles[0] }, yaxis, height: 380,
      found: spotlit("hidden"), alsoNamed: apart.length <= MAX_NAMED / 4 ? apart : [],
    });
    drawKey("hidden", columnKey(study.hidden), marking);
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
      drawKey("confounding", samplePlot("confounding-plot", { ...groupAxis(condition.groups, condition.name), x: unpack(values), y, column: condition, xaxis }));
      return;
    }
    const counts = groups.map(() => condition.groups.map(() => 0));
    for (const i of range(n)) counts[codes[i]][condition.codes[i]] += 1;
    const { yaxis, left, height, key } = groupAxis(groups, name);
    const step = Math.min((widthOf("confounding-plot") - left - 10) / condition.groups.length, 110);
    const [isUpright, places] = [widest(condition.groups, 200) > step - 4, range(condition.groups.length).filter((at) => at % Math.ceil(13 / step) === 0)];
    const below = isUpright ? widest(condition.groups, 110) + 1 : 14;
    const across = labelled(condition.groups, isUpright ? below : step, key.length + 1);
    drawKey("confounding", key, across.key);
    draw("confounding-plot", [{
      type: "heatmap", z: counts, zmin: 0, colorscale: [[0, "#f4f4f4"], [0.001, "#deebf7"], [1, "#4292c6"]], showscale: false, xgap: 2, ygap: 2,
      texttemplate: step > 24 && height / groups.length > 14 ? "%{z}" : "", textfont: { color: INK, size: 11 }, hovertemplate: "%{z} samples<extra></extra>",
    }], {
      width: left + 10 + step * condition.groups.length, height: height + below, margin: { t: 10, r: 10, b: below + 34, l: left },
      yaxis: { ...yaxis, title: { text: yaxis.title, standoff: 6 }, tickfont: { size: 11 }, showgrid: false, zeroline: false },
      xaxis: {
        title: { text: fitted(condition.name, 150, 14), standoff: 6 }, tickangle: isUpright ? -90 : 0, tickfont: { size: 11 }, showgrid: false, zeroline: false,
        tickvals: places, ticktext: places.map((at) => across.texts[at]),
      },
    });
  }
  return redraw;
}
