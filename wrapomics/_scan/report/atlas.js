// Show one cell type's sections at a time, and lead there from the map and the findings.
const choice = document.getElementById("type-choice");

function showType(at) {
  const view = document.getElementById("type-view");
  for (const plot of view.querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  view.replaceChildren(document.querySelectorAll("template.type")[at].content.cloneNode(true));
  choice.selectedIndex = at;
  document.getElementById("type-name").textContent = choice.value;
  prepareTables();
  drawPlots();
}

for (const link of document.querySelectorAll("a[data-type]")) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    showType(Number(link.dataset.type));
    const search = document.getElementById("value-search");
    if (search && link.querySelector("i")) {
      search.value = link.dataset.name;
      search.dispatchEvent(new Event("input"));
    }
    chooseColumn(link.dataset);
    const wanted = link.querySelector("i") && !link.querySelector("b") ? "values" : link.dataset.section;
    // The plots above it take their heights first.
    setTimeout(() => (document.querySelector(`#type-view #${wanted}`) ?? document.getElementById("type")).scrollIntoView());
  });
}
choice?.addEventListener("change", () => showType(choice.selectedIndex));
if (choice) showType(0);
else prepareTables();
