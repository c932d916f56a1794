// Place names beside points, so that each plainly belongs to its own.
const MAX_NAMED = 60;
const FURTHEST = 70; // pixels between a name and its point; longer lines are hard to follow
// In pixels: a square of the grid of points, the height of a name, and the room around a point and around its ring.
const [GRID, NAME_HEIGHT, POINT_ROOM, RING_ROOM] = [4, 14, 5, 10];

const distanceTo = ({ left, top, right, bottom }, { px, py }) => Math.hypot(Math.max(left - px, px - right, 0), Math.max(top - py, py - bottom, 0));
const centreOf = ({ left, top, right, bottom }) => ({ px: (left + right) / 2, py: (top + bottom) / 2 });
const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;

function linesCross([a, b], [c, d]) {
  const side = (p, q, r) => Math.sign((q.px - p.px) * (r.py - p.py) - (q.py - p.py) * (r.px - p.px));
  return side(a, b, c) * side(a, b, d) < 0 && side(c, d, a) * side(c, d, b) < 0;
}

function entersBox(line, { left, top, right, bottom }) {
  return [[top, bottom], [bottom, top]].some(([from, to]) => linesCross(line, [{ px: left, py: from }, { px: right, py: to }]));
}

// A function that says whether a box covers any of these points.
function coverTest(points, w, h) {
  const columns = Math.ceil(w / GRID) + 1;
  const taken = new Uint8Array(columns * (Math.ceil(h / GRID) + 1));
  function someSquare({ left, top, right, bottom }, visit) {
    for (let row = Math.max(Math.floor(top / GRID), 0); row <= Math.min(bottom, h) / GRID; row += 1) {
      for (let at = Math.max(Math.floor(left / GRID), 0); at <= Math.min(right, w) / GRID; at += 1) if (visit(row * columns + at)) return true;
    }
    return false;
  }
  const around = ({ px, py }) => ({ left: px - POINT_ROOM, top: py - POINT_ROOM, right: px + POINT_ROOM, bottom: py + POINT_ROOM });
  for (const point of points) someSquare(around(point), (at) => { taken[at] = 1; });
  return (box) => someSquare(box, (at) => taken[at]);
}

// A place for each point's text, in their order. Unless it `mayCrowd`, it gives up once a text has no clear place near its point.
function placeTexts(points, texts, coversPoint, w, h, mayCrowd) {
  const placed = [];
  for (const [at, point] of points.entries()) {
    const [length, boxes] = [textWidth(texts[at], 11, point.found ? "bold" : "") + 4, []];
    const reach = mayCrowd ? Infinity : FURTHEST;
    for (let top = 0; top + NAME_HEIGHT <= h; top += GRID) {
      for (let left = 0; left + length <= w; left += 2 * GRID) {
        const box = { left, top, right: left + length, bottom: top + NAME_HEIGHT };
        const distance = distanceTo(box, point);
        if (distance > RING_ROOM + 2 && distance < reach) boxes.push(Object.assign(box, { distance, cost: distance + Math.abs(centreOf(box).py - point.py) / 3 }));
      }
    }
    boxes.sort((a, b) => a.cost - b.cost);
    const lineOf = (box) => [centreOf(box), point];
    // The rules of a place, from the one that always holds to the one that is given up first.
    const rules = [
      (box) => !placed.some((other) => overlap(box, other.box)),
      (box) => points.every((other) => other === point || distanceTo(box, other) > Math.min(box.distance + 1, 3 * RING_ROOM)),
      (box) => !coversPoint(box),
      (box) => !placed.some((other) => entersBox(lineOf(box), other.box) || entersBox(other.line, box)),
      (box) => !placed.some((other) => linesCross(lineOf(box), other.line)),
    ];
    let box;
    for (; rules.length > (mayCrowd ? 0 : 3) && !box; rules.pop()) box = boxes.find((each) => rules.every((rule) => rule(each)));
    if (box) placed.push({ point, text: texts[at], box, line: lineOf(box) });
    else if (!mayCrowd) return null;
  }
  return placed;
}

// The `annotations` that name points, and their `key`. Where names would crowd, points get numbers, and the found ones do so last.
// A point has `x`, `y`, a `name` and perhaps a `short` one. The `layout` has the plot's size, margins and ranges, and `xs` and
// `ys` are all its points.
function pointNames(points, xs, ys, width, { height, margin, xaxis, yaxis }, firstNumber = 1) {
  const [w, h] = [width - margin.l - margin.r, height - margin.t - margin.b];
  const inPixels = (x, y) => ({
    px: w * (x - xaxis.range[0]) / (xaxis.range[1] - xaxis.range[0]), py: h * (yaxis.range[1] - y) / (yaxis.range[1] - yaxis.range[0]),
  });
  const coversPoint = coverTest(xs.map((x, i) => inPixels(x, ys[i])), w, h);
  const drawn = points.filter(({ x, y }) => Number.isFinite(x + y));
  const mark = marksFor(study.samples);
  const named = drawn.slice(0, MAX_NAMED).map((point, at) => ({ ...point, ...inPixels(point.x, point.y), number: mark(firstNumber + at) }));
  let placed, isNumbered;
  for (const [attempt, test] of [() => false, ({ found }) => !found, () => true].entries()) {
    const texts = named.map((point) => (test(point) ? point.number : point.short ?? point.name));
    [placed, isNumbered] = [placeTexts(named, texts, coversPoint, w, h, attempt === 2), test];
    if (placed) break;
  }
  const annotations = placed.map(({ point, text, line: [centre] }) => {
    const color = point.found ? MAGENTA : INK;
    return {
      x: point.x, y: point.y, text: point.found ? `<b>${literal(text)}</b>` : literal(text), ax: centre.px - point.px, ay: centre.py - point.py,
      font: { size: 11, color }, borderpad: 0, borderwidth: 0, arrowhead: 0, arrowwidth: 0.9, arrowcolor: color, standoff: 4,
    };
  });
  const key = placed.filter(({ point }) => isNumbered(point)).map(({ point }) => ({ title: point.number, name: point.name, isBelow: true }));
  return { annotations, key: [...key, ...noRoomFor(drawn.length - placed.length)] };
}
