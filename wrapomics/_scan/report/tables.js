// Sort any table by a heading, and make one that is wider than the page readable.
const numberIn = (cell) => parseFloat(cell.textContent.replaceAll(",", ""));

function sortBy(heading) {
  const table = heading.closest("table");
  const isNumber = heading.classList.contains("n");
  const before = heading.getAttribute("aria-sort");
  const ascending = before ? before === "descending" : !isNumber;
  for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
  const keyed = [...table.tBodies[0].rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    const key = isNumber ? numberIn(cell) : cell.textContent;
    return { row, key, isEmpty: isNumber ? Number.isNaN(key) : key === "" };
  });
  const compare = isNumber ? (a, b) => a - b : new Intl.Collator(undefined, { numeric: true }).compare;
  keyed.sort((a, b) => a.isEmpty - b.isEmpty || (ascending ? 1 : -1) * compare(a.key, b.key) || 0);
  table.tBodies[0].append(...keyed.map(({ row }) => row));
}

// Copies of a table that are each at most this wide, and that all begin with its first column.
function columnParts(table, width) {
  const [first, ...others] = [...table.rows[0].cells].map((cell) => cell.offsetWidth);
  let [part, used] = [0, first];
  const partOf = others.map((own, at) => {
    [part, used] = at && used + own > width ? [part + 1, first + own] : [part, used + own];
    return part;
  });
  return [...new Set(partOf)].map((wanted) => {
    const copy = table.cloneNode(true);
    copy.classList.add("part");
    for (const row of copy.rows) [...row.cells].slice(1).forEach((cell, at) => partOf[at] === wanted || cell.remove());
    return copy;
  });
}

// On a screen, say that a wide table scrolls. On paper, give it smaller text, and if need be print it in parts.
function fitTables() {
  for (const part of document.querySelectorAll("table.part")) part.remove();
  for (const table of document.querySelectorAll(".scroll > table")) {
    [table.className, table.hidden] = ["", false];
    const frame = table.parentElement;
    const isWide = () => table.offsetWidth > frame.clientWidth + 1;
    frame.classList.toggle("wide", !isPrinting && isWide());
    table.classList.toggle("small", isPrinting && isWide());
    if (!isPrinting || !isWide()) continue;
    frame.append(...columnParts(table, frame.clientWidth));
    table.hidden = true;
  }
  const counts = [...document.querySelectorAll("#design td.n")];
  const largest = Math.max(...counts.map(numberIn));
  for (const cell of counts) cell.style.background = `rgb(66 146 198 / ${0.6 * numberIn(cell) / largest})`;
}

document.addEventListener("click", ({ target }) => {
  if (target.closest("th")) sortBy(target.closest("th"));
  else if (!target.closest("a")) target.closest("tr")?.querySelector(".row-link")?.click();
});
document.addEventListener("keydown", ({ key, target }) => key === "Enter" && target.matches("th span, tr") && target.click());
