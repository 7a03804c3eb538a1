// Drawing how a synapse changes: its transmission at each level, with a band.

const curveOf = (pair) => data.curves?.[`${pair.source} ${pair.target}`];

function drawCurve(svg, { level, estimate, lower, upper }) {
  const { width, height } = clearPicture(svg);
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  const isInterval = data.modulatedBy === "interval";
  const along = (value) => (isInterval ? Math.log(value) : value);
  const [first, last] = [along(level[0]), along(level.at(-1))];
  const [low, high] = [Math.min(0, ...lower), Math.max(0, ...upper)];
  const x = (value) => left + ((right - left) * (along(value) - first)) / (last - first || 1);
  const y = (value) => bottom - ((bottom - MARGIN.top) * (value - low)) / (high - low || 1);
  const line = (values) => values.map((value, k) => `${x(level[k])},${y(value)}`);

  const outline = [...line(lower), ...line(upper).reverse()];
  addSvg(svg, "polygon", { class: "counts", points: outline.join(" ") });
  addSvg(svg, "polyline", { class: "background", points: line(estimate).join(" ") });
  addSvg(svg, "line", { class: "axis", x1: left, x2: right, y1: y(0), y2: y(0) });
  const nTicks = Math.max(2, (right - left) / (2 * PIXELS_FOR_A_TICK));
  for (const value of isInterval ? level : ticks(first, last, nTicks)) {
    const text = isInterval ? Number((1000 * value).toPrecision(2)) : value;
    addSvg(svg, "text", { x: x(value), y: bottom + 16, "text-anchor": "middle" }, text);
  }
  for (const value of ticks(low, high, 4)) {
    addSvg(svg, "text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, withMinus(value));
  }
  const label = isInterval ? "ms since the source's spike before" : "time, s";
  addSvg(svg, "text", { x: (left + right) / 2, y: height - 3, "text-anchor": "middle" }, label);
  const turned = `translate(11 ${(MARGIN.top + bottom) / 2}) rotate(-90)`;
  addSvg(svg, "text", { transform: turned, "text-anchor": "middle" }, "transmission");
}

function curveCaption({ isChanging, q }) {
  const finding = isChanging ? "The synapse changes" : "No change of the synapse is called";
  return `${finding} (q = ${q.toPrecision(2)}). The grey band covers 95 %.`;
}
