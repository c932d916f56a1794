// The axis of a plot with a row for each sample: its names, and its groups.
const MAX_LABELLED = 400; // with more samples than this, an axis names only those with a finding

// The rows of a plot, in pixels from its top. On a screen it grows with the samples. Where it cannot, the `first` rows keep
// the height of a name, and the others share the rest. Returns their edges, and the rows that have room for a name.
function rowEdges(first, most) {
  const wanted = n <= MAX_LABELLED ? n * (n <= 30 ? 20 : n <= 100 ? 13 : LINE) : 900 + LINE * Math.min(first.length, MAX_LABELLED);
  const height = Math.max(isPrinting ? Math.min(wanted, most) : wanted, 40);
  const tall = new Set(height / n < LINE ? first.slice(0, Math.min(0.9 * height / LINE, MAX_LABELLED)) : []);
  const step = (height - LINE * tall.size) / (n - tall.size);
  const edges = [0];
  for (const at of range(n)) edges.push(edges[at] + (tall.has(at) ? LINE : step));
  const [named, middles] = [[...tall], range(n).map((at) => (edges[at] + edges[at + 1]) / 2)];
  for (const at of n <= MAX_LABELLED ? range(n) : []) {
    const isInside = Math.min(middles[at], height - middles[at]) >= LINE / 2 - 0.5;
    if (isInside && named.every((other) => Math.abs(middles[other] - middles[at]) >= LINE - 0.5)) named.push(at);
  }
  return { edges, middles, named };
}

// A plot with a row for each sample: its `layout` and `key`, the samples' `order`, and the `edges` and `middles` of their rows.
// In a long plot, the samples that a link points out come first.
function sampleRows(section, arranged, top, bottom) {
  const lit = spotlit(section);
  const front = n > 30 ? lit : [];
  const order = [...front, ...arranged.order.filter((i) => !front.includes(i))];
  const moved = (at) => at + front.filter((i) => arranged.order.indexOf(i) >= at).length;
  const runs = arranged.runs.map(({ start, stop, name }) => ({ start: moved(start), stop: moved(stop), name })).filter(({ start, stop }) => stop > start);
  const first = range(n).filter((at) => lit.includes(order[at]) || study.marked[order[at]]);
  const { edges, middles, named } = rowEdges(first, PAPER_HEIGHT - top - bottom);
  const size = n <= 100 ? 10 : 9;
  const names = named.map((at) => shortName(order[at], isNarrow() ? 115 : 190, size, "bold"));
  const label = (i, name) => {
    const colour = lit.includes(i) ? MAGENTA : study.marked[i] && RED;
    return colour ? `<b><span style="color:${colour}">${literal(name)}</span></b>` : literal(name);
  };
  const shown = runs.filter(({ start, stop }) => edges[stop] - edges[start] >= LINE - 0.5);
  const room = isNarrow() ? 46 : 150;
  const { texts, key } = labelled(shown.map(({ name }) => name), room);
  const right = key.length && isNarrow() ? 16 : widest(shown.map(({ name }) => name), room) + 1;
  const unnamed = first.filter((at) => !named.includes(at)).length;
  const layout = {
    height: top + edges[n] + bottom,
    margin: { t: top, b: bottom, l: widest(names, 190, size, "bold") + 9, r: shown.length ? right + 8 : 10 },
    yaxis: {
      range: [edges[n], 0], tickvals: named.map((at) => middles[at]), ticktext: named.map((at, k) => label(order[at], names[k])), tickfont: { size },
      showgrid: false, zeroline: false, ticklabeloverflow: "allow",
    },
    shapes: [...new Set([front.length, ...runs.map(({ start }) => start)])].filter(Boolean).map((at) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: edges[at], y1: edges[at], line: { color: INK, width: 1 },
    })),
    annotations: shown.map(({ start, stop }, at) => ({
      text: texts[at], font: { size: 11 }, xref: "paper", x: 1, xanchor: "left", showarrow: false, borderpad: 0,
      y: Math.min(edges[start] + 10, (edges[start] + edges[stop]) / 2), yanchor: "middle",
    })),
  };
  return { layout, order, edges, middles, key: [...key, ...noRoomFor(unnamed)] };
}
