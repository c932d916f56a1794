// Draw every plot again when the page's width changes, and for paper.
let redraws = [];
let isPrinting = false;

(() => {
  const main = document.querySelector("main");
  let drawnAt = main.clientWidth;
  let timer;

  function redrawAll() {
    drawnAt = main.clientWidth;
    for (const redraw of redraws) redraw();
  }

  // The browser asks before it lays the page out for paper, so a class gives the page the paper's width first.
  function setPrinting(wanted) {
    if (wanted === isPrinting) return;
    isPrinting = wanted;
    document.body.classList.toggle("printing", wanted);
    for (const table of document.querySelectorAll(".scroll > table")) {
      table.style.zoom = "";
      if (wanted) table.style.zoom = Math.min(table.parentElement.clientWidth / table.offsetWidth, 1);
    }
    redrawAll();
  }

  // While it prints, the media query changes back and forth, so that counts only in a preview without these events.
  let isInDialogue = false;
  addEventListener("beforeprint", () => setPrinting((isInDialogue = true)));
  addEventListener("afterprint", () => setPrinting((isInDialogue = false)));
  matchMedia("print").addEventListener("change", (event) => setPrinting(isInDialogue || event.matches));
  new ResizeObserver(() => {
    clearTimeout(timer);
    if (main.clientWidth !== drawnAt) timer = setTimeout(redrawAll, 100);
  }).observe(main);
})();

// A link to a finding's picture also chooses its column, where the section has a menu of them.
function chooseColumn({ section, column }) {
  const select = document.getElementById(`${section}-column`);
  if (!select || ![...select.options].some((option) => option.text === column)) return;
  select.selectedIndex = [...select.options].findIndex((option) => option.text === column);
  select.dispatchEvent(new Event("change"));
}
for (const link of document.querySelectorAll("#findings a:not([data-type])")) link.addEventListener("click", () => chooseColumn(link.dataset));
