// Follow every finding's link, and list the faults. It takes the details of summary.json, and the names of all samples and genes.
async ({ findings, samples, genes }) => {
  const faults = [];
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const textsOf = (selector, within) => all(selector, within).map((node) => node.textContent);
  // A plot may shorten a name, and add a share to it.
  const isText = (name) => (text) => {
    const parts = text.replace(/, \d+%$/, "").split("…").map((part) => part.replace(/[^\w\s]/g, "\\$&"));
    return new RegExp(`^${parts.join(".*")}$`).test(name);
  };
  const types = textsOf("#type-choice option");

  for (const [at, finding] of findings.entries()) {
    const fault = (words) => faults.push(`${finding.text.slice(0, 70)} … ${words}`);
    const quoted = [...finding.text.matchAll(/(?<![\w])'([^']+)'/g)].map((match) => match[1]);
    const [ownSamples, ownGenes, ownTypes] = [samples, genes, types].map((names) => quoted.filter((name) => names.includes(name)));
    const link = document.getElementById("findings").children[at].querySelector("a");
    if (!link) {
      if (ownSamples.some((name) => textsOf(":is(#sample-table, #map) td:first-child").includes(name))) fault("has no link");
      continue;
    }
    await new Promise((done) => {
      addEventListener("hashchange", () => setTimeout(done), { once: true });
      link.click();
    });
    const section = document.getElementById(location.hash.slice(1).split("?")[0]);
    if (!section) {
      fault("leads nowhere");
      continue;
    }
    const { top } = section.querySelector("h2").getBoundingClientRect();
    const isAtEnd = scrollY + innerHeight >= document.documentElement.scrollHeight - 2;
    if (top < 30 || top > (isAtEnd ? innerHeight : 160)) fault(`leaves its section ${Math.round(top)} pixels from the top`);

    const rows = all("tbody tr", section).filter((row) => !row.hidden && !row.closest("#note, #gene-table"));
    // A crowded plot has numbers, and their names are in its key.
    const key = new Map(textsOf(".legend span:has(b)", section).map((text) => text.split(/ (.*)/)));
    const spelt = (text) => key.get(text) ?? text;
    const [inPlots, inTables] = [textsOf(".plot text", section).map(spelt), rows.flatMap((row) => textsOf("td", row))];
    for (const name of ownSamples) {
      if (!(inPlots.length ? inPlots : inTables).some(isText(name))) fault(`does not show ${name}`);
    }
    for (const name of ownGenes) if (!inTables.includes(name)) fault(`does not show ${name}`);
    const lit = all(".plot :is(text, tspan)", section).filter((node) => node.style.fill === "rgb(196, 0, 143)").map((node) => spelt(node.textContent));
    for (const text of finding.samples.length ? lit : []) if (!finding.samples.some((name) => isText(name)(text))) fault(`points out ${text}`);
    if (ownSamples.length && !lit.length && !rows.some((row) => row.matches(".spotlit"))) fault("points out no sample");
    if (section.id === "values" && ownSamples.length) {
      if (rows.some((row) => row.cells[0].textContent !== ownSamples[0])) fault("lists another sample's values");
      if (!ownGenes.includes(section.querySelector(".gtitle")?.textContent)) fault("plots another gene");
    }
    const menu = section.querySelector("select[id$=-column], #pca-colour");
    if (menu && finding.column && menu.value !== finding.column) fault(`shows the column ${menu.value}`);
    const heading = section.querySelector("h2").textContent;
    if (section.closest("#type") && !(ownTypes.length ? ownTypes : types).some((name) => heading.endsWith(`: ${name}`))) fault(`shows ${heading}`);
  }
  return faults;
}
