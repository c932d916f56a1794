// The outlying values: their table, the plot of one gene, and the cellmap. The sections return their redraws.
const cells = study.cells;
const [value, predicted, residual] = [cells.value, cells.predicted, cells.residual].map((text) => unpack(text));
const flag = unpack(cells.flag, Int8Array);
const cellAt = (sample, gene) => sample * cells.genes.length + gene;
const PRINTED_VALUES = 100;

// Plot a gene in all samples, in this order, and point out one of them.
function drawGene(gene, sample, { order, runs }) {
  const ofReference = cells.ofReference && unpack(cells.ofReference);
  const before = study.reference?.n ?? 0; // the reference's samples stand to the left of 0
  const step = Math.max(Math.floor(before / 4 / n), 1); // and a few new ones still get a fifth of the width
  const of = (values) => order.map((i) => values[cellAt(i, gene)]);
  const [x, y, flags, width] = [range(n).map((at) => step * (at + 0.5)), of(value), of(flag), widthOf("gene-plot")];
  const old = { x: range(before).map((i) => i + 0.5 - before), y: range(before).map((i) => ofReference[cellAt(i, gene)]) };
  const [xs, ys, size] = [[...x, ...x, ...old.x], [...y, ...of(predicted), ...old.y], n + before > width / 4 ? 4 : 8];
  const layout = {
    height: 380, title: { text: fitted(cells.genes[gene], width - 30, 17), x: 0.03 }, margin: { t: 60, r: 10, b: 30, l: 52 },
    xaxis: { range: span([-before, step * n], 0.01), showticklabels: false, showgrid: false, zeroline: false, title: { text: "samples", standoff: 4 } },
    yaxis: { range: span(ys, 0.1), title: { text: "prepared value", standoff: 6 }, zeroline: false },
  };
  const groups = before
    ? [{ from: -before, to: 0, name: "the reference, sorted" }, { from: 0, to: step * n, name: "new" }]
    : runs.map(({ start, stop, name }) => ({ from: start, to: stop, name }));
  const { shapes, annotations, key } = bands(groups, (width - 62) / (before + step * n));
  const found = range(n).filter((at) => order[at] === sample);
  const named = [...new Set([...found, ...range(n).filter((at) => flags[at])])];
  const points = named.map((at) => ({ x: x[at], y: y[at], name: study.samples[order[at]], short: shortName(order[at], 190), found: order[at] === sample }));
  const names = pointNames(points, xs, ys, width, layout, key.length + 1);
  const samples = (chosen) => ({
    ...dots(chosen, x, y, order.map((i) => study.samples[i])), hovertemplate: "%{text}<br>value %{y:.4~g}<extra></extra>",
    marker: { color: chosen.map((at) => [BLUE, GREY, RED][flags[at] + 1]), size },
  });
  draw("gene-plot", [
    { ...samples(range(n)), y: of(predicted), marker: { symbol: "line-ew-open", color: INK, size, line: { width: 1.5 } },
      hovertemplate: "%{text}<br>predicted %{y:.4~g}<extra></extra>" },
    samples(range(n)),
    { ...old, type: "scatter", mode: "markers", marker: { color: "#b4b4b4", size }, hoverinfo: "y" },
    marks(found, x, y, size + 9, FOUND),
    samples(found),
  ], { ...layout, shapes, annotations: [...annotations, ...names.annotations] });
  const symbols = [["value", GREY], ["flagged as higher", RED], ["flagged as lower", BLUE], ["predicted", INK, "M0 6h12"]];
  drawKey("gene", symbols.map(([name, colour, shape]) => ({ name, colour, shape })), key, names.key);
}

function outlyingValues() {
  const table = document.querySelector("#value-table table");
  const rows = [...table?.tBodies[0].rows ?? []].map((element) => {
    const [sample, name, id = name] = [...element.querySelectorAll("td:not(.n)")].map((cell) => cell.textContent);
    return { element, sample, name, id, place: Number(element.dataset.sample), gene: Number(element.dataset.gene) };
  });
  const arranged = table && orderMenu("gene", study.condition ?? study.batch, drawChosen);
  const [search, status] = [byId("value-search"), byId("value-count")];
  let chosen = rows[0];
  let followed; // the link that the table last followed

  function drawChosen() {
    if (!table) return;
    for (const row of rows) row.element.classList.toggle("chosen", row === chosen);
    [byId("gene").hidden, byId("gene-absent").hidden] = [!(chosen?.gene >= 0), !(chosen?.gene < 0)];
    if (chosen?.gene >= 0) drawGene(chosen.gene, chosen.place, arranged());
    else Plotly.purge("gene-plot");
    // Paper has the first values that the search leaves, and says so.
    const left = [...table.tBodies[0].rows].filter((row) => !row.hidden);
    left.forEach((row, at) => row.classList.toggle("unprinted", at >= PRINTED_VALUES));
    byId("value-printed").textContent = left.length > PRINTED_VALUES ? `These are the first ${PRINTED_VALUES} of ${left.length} listed values.` : "";
  }

  // Show the rows that match, and the first of them, or the `wanted` one. A flagged gene without a row may still have a plot.
  function filter({ samples = [], ids = [], tests = [] }, wanted) {
    const isAmong = (names, name) => !names.length || names.includes(name);
    const left = rows.filter((row) => isAmong(samples, row.sample) && isAmong(ids, row.id) && tests.every((test) => test(row)));
    for (const row of rows) row.element.hidden = true;
    for (const row of left) row.element.hidden = false;
    const gene = cells.ids.findIndex((id, j) => ids.includes(id) && cells.counts[j]);
    chosen = wanted ?? left[0] ?? (gene >= 0 ? { gene } : undefined);
    drawChosen();
    if (chosen?.element) table.parentElement.scrollTop = chosen.element.offsetTop - table.tHead.offsetHeight;
    return left.length;
  }

  async function runSearch() {
    const typed = search.value.trim();
    const index = await (geneIndex ??= readGeneIndex({ ids: rows.map(({ id }) => id), names: rows.map(({ name }) => name) }));
    if (typed !== search.value.trim() || !search.isConnected) return;
    const asked = readSearch(typed, index, rows);
    const count = filter(asked);
    const matches = count ? [`${count} of the ${rows.length} listed values ${count === 1 ? "matches" : "match"}.`] : [];
    const rest = rows.length < cells.nFlagged ? ["Only the strongest values are listed here; flagged_cells.tsv has all."] : [];
    status.textContent = typed ? [...matches, ...asked.sentences, ...rest].join(" ") : "";
  }

  function follow(link) {
    const { samples = [], row } = link ?? {};
    const count = filter({ samples }, rows[row]);
    const total = spotlit("values").reduce((sum, i) => sum + flagCounts[i], 0);
    status.textContent = samples.length ? `${samples[0]} has ${counted(total, "flagged value")}${count < total ? `, of which ${count} are listed` : ""}.` : "";
  }

  search.addEventListener("input", () => {
    if (spotlight.section === "values") byId("note")?.remove();
    runSearch();
  });
  table?.tBodies[0].addEventListener("click", ({ target }) => {
    chosen = rows.find(({ element }) => element.contains(target)) ?? chosen;
    drawChosen();
  });
  return () => {
    const link = spotlight.section === "values" ? spotlight : undefined;
    if (link === followed) drawChosen();
    else if (search.value) runSearch();
    else follow(link);
    followed = link;
  };
}

function cellmap() {
  const arranged = orderMenu("cellmap", study.batch ?? study.condition, redraw);
  const [farLower, lower, fine, higher, farHigher] = cells.colours;
  const GENE_WIDTH = 10; // of a column whose name can be read
  // Unflagged cells are 0. Flagged ones run from ±1 at the cutoff to ±2 at the deepest colour.
  const depth = (at) => {
    if (Number.isNaN(residual[at])) return null;
    const ratio = Math.max(Math.abs(residual[at]) / cells.cutoff, 1);
    return flag[at] * (1 + Math.min(Math.log(ratio) / Math.log(cells.deepest), 1));
  };

  function caption(count) {
    const flagged = cells.counts.slice(0, count).filter(Boolean).length;
    if (flagged < cells.nWithFlags) return `The ${counted(count, "gene")} with the most flags, of ${cells.nWithFlags.toLocaleString("en")} that have any`;
    if (!flagged) return `No gene has a flag. These are the first ${counted(count, "gene")}`;
    return `The ${counted(flagged, "gene")} with a flag${count > flagged ? `, and then ${count - flagged} without` : ""}`;
  }

  function redraw() {
    const top = widest(cells.genes.slice(0, cells.inCellmap), 130, 9) + 1;
    const { layout, order, edges, key } = sampleRows("cellmap", arranged(), top + 10, 10);
    const names = ["far lower", "lower", "as predicted", "higher", "far higher", "missing"];
    drawKey("cellmap", names.map((name, at) => ({ name, colour: cells.colours[at] ?? "#fff", shape: "square", outline: GREY })), key);
    const genes = range(Math.min(cells.inCellmap, Math.floor((widthOf("cellmap-plot") - layout.margin.l - layout.margin.r) / GENE_WIDTH)));
    const grid = (cell) => order.map((i) => genes.map((j) => cell(cellAt(i, j), i, j)));
    byId("cellmap-genes").textContent = caption(genes.length);
    draw("cellmap-plot", [{
      type: "heatmap", y: edges, z: grid(depth), zmin: -2, zmax: 2, showscale: false, hoverongaps: false,
      customdata: grid((at, i, j) => [value[at], predicted[at], residual[at], sampleName(i), literal(cells.genes[j])]),
      colorscale: [[0, farLower], [0.25, lower], [0.3, fine], [0.7, fine], [0.75, higher], [1, farHigher]],
      hovertemplate: "sample %{customdata[3]}<br>gene %{customdata[4]}<br>value %{customdata[0]:.4~g}" +
        "<br>predicted %{customdata[1]:.4~g}<br>residual %{customdata[2]:.1f}<extra></extra>",
    }], {
      ...layout,
      xaxis: { side: "top", tickvals: genes, ticktext: genes.map((j) => fitted(cells.genes[j], top, 9)), tickangle: -90, tickfont: { size: 9 }, showgrid: false, zeroline: false },
    });
  }
  return redraw;
}
