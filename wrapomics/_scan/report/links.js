// Show what the address asks for, so that links, reloading and Back all work alike. It is a section's id, and after a "?" any of
//   type     the position of a cell type         finding   the position of a finding, whose samples and column are pointed out
//   sample   the name of a sample                column    the name of a column of the sheet
//   row      the position of a listed value      find      a text for the section's search
//   kind     the kind of the sample's finding
let spotlight = { samples: [] }; // what is pointed out, and in which `section`
// The columns of the table of samples that bear on a kind of finding, by their keys. For any other kind it is the sheet's labels.
const EVIDENCE = {
  sparse: ["reads", "reads_per_cell", "depth", "missing"], outlier: ["distance", "score"], deviating: ["score", "noise"],
  precision: ["depth", "missing", "distance"], unchecked: [], values: [], composition: [],
};
const typeMenu = byId("type-choice");
let shownType;

function showType(at) {
  const view = byId("type-view");
  for (const plot of view.querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  view.replaceChildren(document.querySelectorAll("template.type")[at].content.cloneNode(true));
  typeMenu.selectedIndex = shownType = at;
  for (const heading of view.querySelectorAll("h2")) heading.append(`: ${typeMenu.value}`);
  startSections();
}

// A box with what was asked for, the figures of its samples from the table of all, and the way back.
function noteOn(item) {
  const note = Object.assign(document.createElement("div"), { id: "note", className: item?.className ?? "" });
  note.innerHTML = `<p><span></span> <a href="#${item ? "verdict" : "map"}">Back to the ${item ? "findings" : "map"}</a> <a href="#${spotlight.section}">Close</a></p>`;
  note.querySelector("span").textContent = item?.firstChild.textContent ?? `The sample ${spotlight.samples[0]}.`;
  const all = byId("sample-table")?.querySelector("table");
  const rows = [...all?.tBodies[0].rows ?? []].filter((row) => spotlight.samples.includes(row.cells[0].textContent));
  const keys = [...all?.tHead.rows[0].cells ?? []].map(({ dataset }) => dataset.key);
  const wanted = spotlight.kind ? EVIDENCE[spotlight.kind] ?? ["label"] : keys;
  const isNeeded = keys.map((key) => key === "name" || wanted.includes(key));
  if (rows.length && isNeeded.filter(Boolean).length > 1 && !["map", "values"].includes(spotlight.section)) {
    const table = document.createElement("table");
    table.append(all.tHead.cloneNode(true), wanted.length === 1 ? "" : all.tFoot.cloneNode(true));
    table.createTBody().append(...rows.map((row) => row.cloneNode(true)));
    for (const row of table.rows) [...row.cells].forEach((cell, at) => isNeeded[at] || cell.remove());
    note.appendChild(Object.assign(document.createElement("div"), { className: "scroll" })).append(table);
  }
  return note;
}

// Shade the rows of the samples, of the column and of all that a finding's `text` quotes, and scroll each table to its first.
// A check is shaded if the finding gives its reason.
function markRows(section, text = "") {
  const isMeant = (name) => spotlight.samples.includes(name) || name === spotlight.column || text.includes(`'${name}'`);
  for (const table of [...section.querySelectorAll("table")].filter((each) => !each.closest("#value-table"))) {
    const rows = [...table.tBodies[0].rows].filter((row) => isMeant(row.cells[0].textContent));
    for (const row of rows) row.classList.add("spotlit");
    if (rows.length) table.parentElement.scrollTop = rows[0].offsetTop - table.tHead.offsetHeight;
  }
  for (const reason of section.querySelectorAll(".checks .aside")) {
    reason.parentElement.classList.toggle("spotlit", Boolean(reason.textContent) && text.includes(reason.textContent));
  }
}

function followAddress() {
  const [id, query] = location.hash.slice(1).split("?");
  const asked = Object.fromEntries(new URLSearchParams(query));
  const [before, item] = [spotlight.section, byId("findings").children[asked.finding]];
  byId("note")?.remove();
  for (const row of document.querySelectorAll(".spotlit")) row.classList.remove("spotlit");
  if (typeMenu) {
    // An address without a type keeps the one that was shown, also when it is reloaded.
    const type = [asked.type, history.state?.type, shownType, 0].map(Number).find((at) => typeMenu.options[at]);
    if (type !== shownType) showType(type);
    const isInType = query && !asked.type && byId("type-view").contains(byId(id));
    history.replaceState({ type }, "", isInType ? `${location.hash}&type=${type}` : undefined);
  }
  const section = query ? byId(id) : null;
  const samples = item ? JSON.parse(item.dataset.samples) : asked.sample ? [asked.sample] : [];
  const { column, kind } = item?.dataset ?? asked;
  spotlight = section ? { section: id, samples, column, kind, row: asked.row } : { samples: [] };
  if (section) {
    const menu = section.querySelector(`#${id}-column, #${id}-colour`);
    const option = [...menu?.options ?? []].find(({ textContent }) => textContent === spotlight.column);
    if (option) option.selected = true;
    const search = section.querySelector(":scope > .controls input");
    if (search) search.value = asked.find ?? "";
    markRows(section, item?.firstChild.textContent);
    if (item || samples.length) section.querySelector("h2").after(noteOn(item));
  }
  // The plots above the section must have their heights before the page scrolls to it.
  drawSections([before, spotlight.section, ...(id ? undrawn : [])]);
  fitTables();
  return section;
}

addEventListener("hashchange", () => followAddress()?.scrollIntoView());
document.addEventListener("click", ({ target }) => target.closest("a")?.hash === location.hash && followAddress()?.scrollIntoView());
typeMenu?.addEventListener("change", () => {
  const sections = [...byId("type-view").querySelectorAll(":scope > section")];
  const id = sections.findLast((section) => section.getBoundingClientRect().top < innerHeight / 3)?.id;
  const hasIt = id && document.querySelectorAll("template.type")[typeMenu.selectedIndex].content.getElementById(id);
  location.hash = `${hasIt ? id : "type"}?type=${typeMenu.selectedIndex}`;
});
if (byId("data")) startSections();
followAddress()?.scrollIntoView();
