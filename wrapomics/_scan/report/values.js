// The outlying values: their search, the plot of one gene, and the cellmap. The plots return their redraws.
const cells = study.cells;
const [value, predicted, residual] = [cells.value, cells.predicted, cells.residual].map((text) => unpack(text));
const flag = unpack(cells.flag, Int8Array);
const cellAt = (sample, gene) => sample * cells.genes.length + gene;
const valueRows = () => [...document.querySelectorAll("#value-table tbody tr")];
const PRINTED_VALUES = 100;

let geneIndex;
async function readGeneIndex() {
  const packed = new Blob([unpack(study.genes, Uint8Array)]).stream();
  return new Response(packed.pipeThrough(new DecompressionStream("deflate"))).json();
}

// What became of the genes or samples of this name. A protein group has several names.
async function fateOf(text) {
  const isSought = (name) => name.toLowerCase() === text || name.toLowerCase().split(/\s*[;|]\s*/).includes(text);
  const sample = study.samples.findIndex(isSought);
  if (sample >= 0) {
    const count = unpack(study.measures.find(({ name }) => name === "flagged values").values)[sample];
    return `The sample ${study.samples[sample]} has ${counted(count, "flagged value")}.`;
  }
  if (!study.genes) return "";
  const { ids, names, fates, texts } = await (geneIndex ??= readGeneIndex());
  const found = range(ids.length).filter((j) => isSought(ids[j]) || (names && isSought(names[j])) || ids[j].toLowerCase().startsWith(`${text}.`));
  const described = (j) => (names && names[j] !== ids[j] ? `${names[j]} (${ids[j].slice(0, 30)})` : ids[j]);
  const more = found.length > 3 ? ` And ${found.length - 3} more of that name.` : "";
  return found.slice(0, 3).map((j) => `${described(j)} was ${texts[fates[j]]}.`).join(" ") + more;
}

async function searchValues() {
  const typed = byId("value-search").value.trim();
  const text = typed.toLowerCase();
  const [words, rows] = [text.split(/\s+/), valueRows()];
  for (const row of rows) {
    const names = [...row.querySelectorAll("td:not(.n)")].map((cell) => cell.textContent.toLowerCase()).join(" ");
    row.hidden = !words.every((word) => names.includes(word));
  }
  byId("value-table")?.dispatchEvent(new Event("searched"));
  const [count, status] = [rows.filter((row) => !row.hidden).length, byId("value-count")];
  const matches = count ? `${count} of the ${rows.length} listed values match “${typed}”.` : "";
  status.textContent = text ? matches : "";
  const fate = text && await fateOf(text);
  if (!text || text !== byId("value-search")?.value.trim().toLowerCase()) return;
  const absent = study.genes && n === study.nSamples ? `No gene or sample called “${typed}” is in the table.` : `No listed value matches “${typed}”.`;
  const elsewhere = !count && /was flagged|has [1-9]/.test(fate) ? " Only the strongest values are listed here; flagged_cells.tsv has all." : "";
  status.textContent = `${matches} ${fate}${elsewhere}`.trim() || absent;
}

// Paper has the first values that the search leaves, and says so.
function limitPrintedValues() {
  const rows = valueRows().filter((row) => !row.hidden);
  rows.forEach((row, at) => row.classList.toggle("unprinted", at >= PRINTED_VALUES));
  byId("value-printed").textContent = rows.length > PRINTED_VALUES ? `These are the first ${PRINTED_VALUES} of ${rows.length} listed values.` : "";
}

function genePlot() {
  let chosen = valueRows().find((row) => !row.hidden);
  const arranged = orderMenu("gene", study.condition ?? study.batch, redraw);
  const ofReference = cells.ofReference && unpack(cells.ofReference);
  const before = study.reference?.n ?? 0; // the reference's samples stand to the left of 0
  const step = Math.max(Math.floor(before / 4 / n), 1); // and a few new ones still get a fifth of the width

  function drawGene(sample, gene) {
    const { order, runs } = arranged();
    const of = (values) => order.map((i) => values[cellAt(i, gene)]);
    const [x, y, flags, width] = [range(n).map((at) => step * (at + 0.5)), of(value), of(flag), widthOf("gene-plot")];
    const old = { x: range(before).map((i) => i + 0.5 - before), y: range(before).map((i) => ofReference[cellAt(i, gene)]) };
    const flagged = range(n).filter((at) => flags[at]).sort((a, b) => (order[b] === sample) - (order[a] === sample));
    const [xs, ys, size] = [[...x, ...x, ...old.x], [...y, ...of(predicted), ...old.y], n + before > width / 4 ? 4 : 8];
    const layout = {
      height: 380, title: { text: fitted(cells.genes[gene], width - 30, 17), x: 0.03 }, margin: { t: 60, r: 10, b: 30, l: 52 },
      xaxis: { range: span([-before, step * n], 0.01), showticklabels: false, showgrid: false, zeroline: false, title: { text: "samples", standoff: 4 } },
      yaxis: { range: span(ys, 0.1), title: { text: "prepared value", standoff: 6 }, zeroline: false },
    };
    const groups = before
      ? [{ from: -before, to: 0, name: "the reference, sorted" }, { from: 0, to: step * n, name: "new" }]
      : runs.map(({ start, stop, name }) => ({ from: start, to: stop, name }));
    const { shapes, annotations } = bands(groups, (width - 62) / (before + step * n));
    annotations.push(...pointNames(flagged.slice(0, 30).map((at) => ({ x: x[at], y: y[at], name: study.samples[order[at]] })), xs, ys, width, layout));
    const hover = { text: order.map(sampleName), type: "scatter", mode: "markers", x };
    draw("gene-plot", [
      { ...hover, y: of(predicted), marker: { symbol: "line-ew-open", color: INK, size, line: { width: 1.5 } },
        hovertemplate: "%{text}<br>predicted %{y:.4~g}<extra></extra>" },
      { ...hover, y, hovertemplate: "%{text}<br>value %{y:.4~g}<extra></extra>",
        marker: { color: flags.map((side) => [BLUE, GREY, RED][side + 1]), size: order.map((i) => (i === sample ? 13 : size)) } },
      { ...old, type: "scatter", mode: "markers", marker: { color: "#b4b4b4", size }, hoverinfo: "y" },
    ], { ...layout, shapes, annotations });
  }

  function redraw() {
    limitPrintedValues();
    for (const row of valueRows()) row.classList.toggle("chosen", row === chosen);
    byId("gene-figure").hidden = !chosen;
    if (chosen) drawGene(Number(chosen.dataset.sample), Number(chosen.dataset.gene));
    else Plotly.purge("gene-plot");
  }

  for (const type of ["click", "keydown"]) {
    document.querySelector("#value-table tbody").addEventListener(type, (event) => {
      if (type === "keydown" && event.key !== "Enter") return;
      chosen = event.target.closest("tr") ?? chosen;
      redraw();
    });
  }
  byId("value-table").addEventListener("searched", () => {
    const text = byId("value-search").value.trim().toLowerCase();
    const rows = valueRows().filter((row) => !row.hidden);
    const isExact = (row) => [...row.cells].some((cell) => cell.textContent.toLowerCase() === text);
    chosen = rows.find(isExact) ?? (rows.includes(chosen) ? chosen : rows[0]);
    redraw();
  });
  return redraw;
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
    const { order, runs } = arranged();
    const top = widest(cells.genes.slice(0, cells.inCellmap), 130, 9) + 1;
    const layout = sampleRows({ order, runs }, top + 10, 10);
    const genes = range(Math.min(cells.inCellmap, Math.floor((widthOf("cellmap-plot") - layout.margin.l - layout.margin.r) / GENE_WIDTH)));
    const grid = (cell) => order.map((i) => genes.map((j) => cell(cellAt(i, j), i, j)));
    byId("cellmap-genes").textContent = caption(genes.length);
    draw("cellmap-plot", [{
      type: "heatmap", z: grid(depth), zmin: -2, zmax: 2, showscale: false, hoverongaps: false,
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
