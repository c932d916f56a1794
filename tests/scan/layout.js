// Faults of the page's layout, as a list of sentences: text that is cut off or overprinted, and plots without room.
() => {
  const faults = [];
  const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2.5 && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3.5;
  if (document.documentElement.scrollWidth > innerWidth) faults.push("the page is wider than the window");
  for (const plot of document.querySelectorAll(".js-plotly-plot")) {
    const frame = plot.getBoundingClientRect();
    const texts = [...plot.querySelectorAll(".infolayer text, .cartesianlayer :is([class*=tick]) text")]
      .map((node) => ({ text: node.textContent, box: node.getBoundingClientRect(), isName: node.closest(".annotation")?.querySelector(".annotation-arrow-g") }))
      .filter(({ text, box }) => text.trim() && box.width);
    const points = [...plot.querySelectorAll(".scatterlayer .point")].map((node) => node.getBoundingClientRect());
    if (plot._fullLayout._size.w < 110) faults.push(`${plot.id} is ${plot._fullLayout._size.w} pixels wide`);
    texts.forEach(({ text, box, isName }, at) => {
      if (box.left < frame.left - 2 || box.right > frame.right + 2 || box.top < frame.top - 3 || box.bottom > frame.bottom + 3) faults.push(`${plot.id} cuts off ${text}`);
      for (const other of texts.slice(0, at)) if (overlap(box, other.box)) faults.push(`${plot.id} prints ${text} over ${other.text}`);
      if (isName && points.some((point) => overlap(box, point))) faults.push(`${plot.id} prints ${text} over a point`);
    });
  }
  return faults;
}
