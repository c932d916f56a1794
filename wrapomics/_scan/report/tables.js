// Sort any table by a heading, and shade the table of the design.
(() => {
  const numberIn = (cell) => parseFloat(cell.textContent.replaceAll(",", ""));
  const collator = new Intl.Collator(undefined, { numeric: true });

  for (const heading of document.querySelectorAll("th")) {
    heading.onkeydown = (event) => event.key === "Enter" && heading.click();
    heading.onclick = () => {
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
      const compare = isNumber ? (a, b) => a - b : collator.compare;
      keyed.sort((a, b) => a.isEmpty - b.isEmpty || (ascending ? 1 : -1) * compare(a.key, b.key) || 0);
      table.tBodies[0].append(...keyed.map(({ row }) => row));
    };
  }

  const counts = [...document.querySelectorAll("#design td.n")];
  const largest = Math.max(...counts.map(numberIn));
  for (const cell of counts) cell.style.background = `rgb(66 146 198 / ${0.6 * numberIn(cell) / largest})`;
})();
