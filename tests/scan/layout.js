// Faults of the page's layout, as a list of sentences: text that is cut off, overprinted or tiny, and names that mislead or are missing.
() => {
  const faults = [];
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2.5 && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3.5;
  const distance = (box, { x, y }) => Math.hypot(Math.max(box.left - x, x - box.right, 0), Math.max(box.top - y, y - box.bottom, 0));
  // Firefox gives text a margin, which its box in the drawing's own units does not have.
  function boxOf(node) {
    const [{ x, y, width, height }, own] = [node.getBoundingClientRect(), node.getBBox()];
    const margin = (width + height - own.width - own.height) / 4;
    return new DOMRect(x + margin, y + margin, width - 2 * margin, height - 2 * margin);
  }
  const study = JSON.parse(document.getElementById("data").textContent);
  const isPaper = document.body.matches(".printing");
  if (document.documentElement.scrollWidth > innerWidth) faults.push("the page is wider than the window");

  for (const plot of all(".js-plotly-plot")) {
    const frame = plot.getBoundingClientRect();
    const texts = all(".infolayer text, .cartesianlayer :is([class*=tick]) text", plot)
      .map((node) => ({ text: node.textContent, box: boxOf(node), note: plot.layout.annotations?.[node.closest(".annotation")?.dataset.index] }))
      .filter(({ text, box }) => text.trim() && box.width);
    const points = all(".scatterlayer .point", plot).map((node) => node.getBoundingClientRect());
    if (plot._fullLayout._size.w < 90) faults.push(`${plot.id} is ${plot._fullLayout._size.w} pixels wide`);
    if (plot.querySelector(".modebar-btn")) faults.push(`${plot.id} has a toolbar over it`);
    if (isPaper && frame.height > 861) faults.push(`${plot.id} is higher than a page`);
    const { xaxis, yaxis } = plot._fullLayout;
    const pointOf = ({ x, y }) => ({ x: frame.left + xaxis._offset + xaxis.l2p(x), y: frame.top + yaxis._offset + yaxis.l2p(y) });
    const names = texts.filter(({ note }) => note?.ax !== undefined);
    texts.forEach((own, at) => {
      const { text, box, note } = own;
      if (box.left < frame.left - 2 || box.right > frame.right + 2 || box.top < frame.top - 3 || box.bottom > frame.bottom + 3) faults.push(`${plot.id} cuts off ${text}`);
      for (const other of texts.slice(0, at)) if (overlap(box, other.box)) faults.push(`${plot.id} prints ${text} over ${other.text}`);
      if (!names.includes(own)) {
        if (note && text.includes("…") && !/^\w+: /.test(text)) faults.push(`${plot.id} cuts the name of a group to ${text}, without a key`);
        return;
      }
      if (points.some((point) => overlap(box, point))) faults.push(`${plot.id} prints ${text} over a point`);
      const limit = Math.min(distance(box, pointOf(note)) - 4, 22);
      for (const other of names) if (distance(box, pointOf(other.note)) < limit) faults.push(`${plot.id} prints ${text} beside the point of ${other.text}`);
    });
  }

  for (const figure of all("figure")) {
    const entries = all(".legend span:has(b)", figure).map((entry) => entry.textContent.split(/ (.*)/));
    for (const [mark] of entries) if (entries.some(([, name]) => name === mark)) faults.push(`in ${figure.id}, ${mark} is both a mark and a name`);
  }

  const nMarked = study.reference ? study.samples.length : study.marked.filter(Boolean).length;
  for (const plot of all("#pca-plot, #pca-after-plot")) {
    if (plot.layout.annotations.length < nMarked) faults.push(`${plot.id} names too few samples`);
  }
  for (const plot of all(":is(#correlation, #quality, #cellmap) .plot")) {
    if (all(".ytick tspan[style*=fill]", plot).length < study.marked.filter(Boolean).length) faults.push(`${plot.id} names too few samples`);
  }

  for (const frame of all(".scroll").filter((each) => each.offsetWidth)) {
    const where = `the table in ${frame.closest("section").id}`;
    const isWide = frame.scrollWidth > frame.clientWidth + 1;
    if (isPaper && (isWide || frame.scrollHeight > frame.clientHeight + 1)) faults.push(`${where} is cut off on paper`);
    if (all("thead td, th, tbody tr:first-child *", frame).some((cell) => parseFloat(getComputedStyle(cell).fontSize) < 9)) faults.push(`${where} is tiny`);
    if (isPaper || !isWide) continue;
    if (!getComputedStyle(frame, "::before").content.includes("more columns")) faults.push(`${where} hides its other columns`);
    frame.scrollLeft = frame.scrollWidth;
    const [name, box] = [frame.querySelector("tbody tr:not([hidden]) td"), frame].map((each) => each?.getBoundingClientRect());
    if (name && (name.left < box.left - 1 || name.width > 0.6 * box.width)) faults.push(`${where} loses its names, or has room for nothing else`);
    frame.scrollLeft = 0;
  }
  return faults;
}
