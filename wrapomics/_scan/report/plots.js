// Start the plots that this page has. Each is first drawn in a task of its own, so that the verdict shows at once.
{% for name in ["drawing", "points", "samples", "run", "maps", "values"] %}{% include name ~ ".js" %}
{% endfor %}
const plots = {
  pca, labels, hidden: hiddenGroups, confounding, signal: drift, precision, blanks, columns: sheetColumns, gene: genePlot,
  correlation: correlationMap, quality, cellmap,
};
redraws = Object.entries(plots).filter(([name]) => byId(`${name}-plot`)).map(([, start]) => start());
for (const redraw of redraws) setTimeout(() => redraws.includes(redraw) && redraw());
byId("value-search").addEventListener("input", searchValues);
