// Draw the sections: at first, again when the page's width changes, and for paper.
const byId = (id) => document.getElementById(id);
let redraws = {}; // the function that draws each section, by its id
const undrawn = new Set();
let isPrinting = false;

function drawSections(ids) {
  for (const id of new Set(ids)) {
    undrawn.delete(id);
    redraws[id]?.();
  }
}

// Start the scan that is on the page. Each section is first drawn in a task of its own, so that the verdict shows at once.
function startSections() {
  redraws = startScan();
  for (const id of Object.keys(redraws)) {
    undrawn.add(id);
    setTimeout(() => undrawn.has(id) && drawSections([id]));
  }
}

(() => {
  const main = document.querySelector("main");
  let drawnAt = main.clientWidth;
  let timer;

  function redrawAll() {
    drawnAt = main.clientWidth;
    drawSections(Object.keys(redraws));
    fitTables();
  }

  // The browser asks before it lays the page out for paper, so a class gives the page the paper's width first.
  function setPrinting(wanted) {
    if (wanted === isPrinting) return;
    isPrinting = wanted;
    document.body.classList.toggle("printing", wanted);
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
