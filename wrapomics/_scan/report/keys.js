// The keys of figures, and saving a figure with its key. A key is a part of the page, so it wraps on any screen and on paper.
const SAVED_SCALE = 2;
// Plotly's symbols, and their outlines for the key.
const SHAPES = {
  circle: "M1 6a5 5 0 1 0 10 0a5 5 0 1 0-10 0", square: "M1.5 1.5h9v9h-9z", "triangle-up": "M6 1l5.5 9h-11z", diamond: "M6 0l6 6l-6 6l-6-6z",
  cross: "M4 .5h4v3.5h3.5v4h-3.5v3.5h-4v-3.5h-3.5v-4h3.5z", "triangle-down": "M6 11l5.5-9h-11z", "triangle-left": "M1 6l9 5.5v-11z",
};

// An entry has a `name`, and before it a symbol in some `colour`, a bold `title`, or nothing.
function keyEntry({ name = "", title, colour, shape = "circle", isOpen = false, outline = colour }) {
  const entry = document.createElement("span");
  const path = `<path d="${SHAPES[shape] ?? shape}" stroke="${outline}" fill="${isOpen ? "none" : colour}"/>`;
  if (colour) entry.innerHTML = `<svg viewBox="0 0 12 12">${path}</svg>`;
  if (title) entry.append(Object.assign(document.createElement("b"), { textContent: title }), name && " ");
  entry.append(name);
  return entry;
}

// Fill the key above a figure's plots, and the one below them with the entries that ask for it.
function drawKey(id, ...entries) {
  byId(`${id}-figure`).querySelectorAll(".legend").forEach((key, at) => {
    key.replaceChildren(...entries.flat().filter(({ isBelow = false }) => isBelow === Boolean(at)).map(keyEntry));
  });
}

// A canvas with a figure's plots, symbols and words where the page has them.
async function pictureOf(figure) {
  const PAD = 8;
  const [width, height] = [figure.offsetWidth + 2 * PAD, figure.offsetHeight - figure.querySelector(".save").offsetHeight + 2 * PAD];
  const canvas = Object.assign(document.createElement("canvas"), { width: SAVED_SCALE * width, height: SAVED_SCALE * height });
  const pen = canvas.getContext("2d");
  function moveTo(box, scale = 1) {
    const frame = figure.getBoundingClientRect();
    pen.setTransform(SAVED_SCALE * scale, 0, 0, SAVED_SCALE * scale, SAVED_SCALE * (box.x - frame.x + PAD), SAVED_SCALE * (box.y - frame.y + PAD));
  }
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, canvas.width, canvas.height);
  for (const plot of figure.querySelectorAll(".js-plotly-plot")) {
    const [image, size] = [new Image(), { width: plot.layout.width, height: plot.layout.height }];
    image.src = await Plotly.toImage(plot, { ...size, format: "png", scale: SAVED_SCALE });
    await image.decode();
    moveTo(plot.getBoundingClientRect());
    pen.drawImage(image, 0, 0, size.width, size.height);
  }
  for (const path of figure.querySelectorAll(".legend path")) {
    const [box, outline] = [path.parentNode.getBoundingClientRect(), new Path2D(path.getAttribute("d"))];
    moveTo(box, box.width / 12);
    [pen.fillStyle, pen.strokeStyle] = [path.getAttribute("fill").replace("none", "transparent"), path.getAttribute("stroke")];
    pen.fill(outline);
    pen.stroke(outline);
  }
  for (const element of figure.querySelectorAll(".legend span, .legend b, h3, .aside, .aside b")) {
    const { fontWeight, fontSize, fontFamily, color } = getComputedStyle(element);
    Object.assign(pen, { font: `${fontWeight} ${fontSize} ${fontFamily}`, fillStyle: color, textBaseline: "middle" });
    for (const node of [...element.childNodes].filter(({ nodeType }) => nodeType === Node.TEXT_NODE)) {
      for (const word of node.data.matchAll(/[^\s-]+-?|-/g)) {
        const place = new Range();
        place.setStart(node, word.index);
        place.setEnd(node, word.index + word[0].length);
        const box = place.getBoundingClientRect();
        moveTo(box);
        pen.fillText(word[0], 0, box.height / 2, box.width);
      }
    }
  }
  return canvas;
}

document.addEventListener("click", async ({ target }) => {
  if (!target.matches(".save")) return;
  const figure = target.closest("figure");
  const href = (await pictureOf(figure)).toDataURL();
  Object.assign(document.createElement("a"), { href, download: figure.id.replace("-figure", ".png") }).click();
});
