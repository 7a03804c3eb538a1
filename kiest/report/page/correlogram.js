// Drawing a correlogram. It is drawn in pixels at its present size, so its text is never scaled.

const MARGIN = { left: 58, right: 14, top: 8, bottom: 34 };
const PIXELS_FOR_A_TICK = 50;
const FEWEST_BINS_ON_A_SIDE = 5; // Wide bins would otherwise leave nothing to see in a zoom.
const VISIBLE_EFFECT = 0.005; // The share of the height from which a synapse's effect is drawn.

// The page holds each curve as text, which is empty if the curve is zero throughout.
const readCurve = (text) => (text ? text.split(" ").map(Number) : Array(data.nLags).fill(0));

// Draw the counts out to `reach` milliseconds, and their fit if the pair has one.
function drawCorrelogram(svg, curves, reach, xLabel) {
  const { width, height } = clearPicture(svg);
  const counts = readCurve(curves.counts);
  const background = "background" in curves && readCurve(curves.background);
  const fitted = background && readCurve(curves.effect).map((effect, k) => background[k] + effect);
  const middle = (counts.length - 1) / 2;
  const nAsked = Math.max(Math.round(reach / data.binWidth), FEWEST_BINS_ON_A_SIDE);
  const nBins = Math.min(nAsked, middle);
  const bins = Array.from({ length: 2 * nBins + 1 }, (_, k) => middle - nBins + k);
  const highest = Math.max(1, ...bins.map((k) => Math.max(counts[k], fitted ? fitted[k] : 0)));

  const left = MARGIN.left;
  const right = width - MARGIN.right;
  const bottom = height - MARGIN.bottom;
  const x = (bin) => left + ((right - left) * (bin - bins[0] + 0.5)) / bins.length;
  const y = (count) => bottom - ((bottom - MARGIN.top) * count) / highest;
  const line = (values, at) => at.map((k) => `${x(k)},${y(values[k])}`).join(" ");

  const bars = bins.map((k) => `${x(k - 0.5)},${y(counts[k])} ${x(k + 0.5)},${y(counts[k])}`);
  const points = `${left},${bottom} ${bars.join(" ")} ${right},${bottom}`;
  addSvg(svg, "polygon", { class: "counts", points });
  addSvg(svg, "line", {
    class: "axis zero",
    x1: x(middle),
    x2: x(middle),
    y1: MARGIN.top,
    y2: bottom,
  });

  if (fitted) {
    // Each side of zero has the synapse of one direction.
    for (const side of [bins.slice(0, nBins + 1), bins.slice(nBins)]) {
      const effects = side.map((k) => fitted[k] - background[k]);
      if (Math.max(...effects.map(Math.abs)) < VISIBLE_EFFECT * highest) continue;
      const colour = effects.reduce((a, b) => a + b) > 0 ? "up" : "down";
      const outline = `${line(fitted, side)} ${line(background, [...side].reverse())}`;
      addSvg(svg, "polygon", { class: `synapse ${colour}`, points: outline });
      addSvg(svg, "polyline", { class: `fitted ${colour}`, points: line(fitted, side) });
    }
    addSvg(svg, "polyline", { class: "background", points: line(background, bins) });
  }

  addSvg(svg, "line", { class: "axis", x1: left, x2: right, y1: bottom, y2: bottom });
  const longest = nBins * data.binWidth;
  for (const lag of ticks(-longest, longest, Math.max(2, (right - left) / PIXELS_FOR_A_TICK))) {
    const at = x(middle + lag / data.binWidth);
    addSvg(svg, "line", { class: "axis", x1: at, x2: at, y1: bottom, y2: bottom + 4 });
    addSvg(svg, "text", { x: at, y: bottom + 16, "text-anchor": "middle" }, withMinus(lag));
  }
  const nRows = Math.max(3, (bottom - MARGIN.top) / PIXELS_FOR_A_TICK);
  for (const count of ticks(0, highest, nRows).filter(Number.isInteger)) {
    addSvg(svg, "text", { x: left - 5, y: y(count) + 4, "text-anchor": "end" }, count);
  }
  addSvg(svg, "text", { x: x(middle), y: height - 3, "text-anchor": "middle" }, xLabel);
  const turned = `translate(11 ${(MARGIN.top + bottom) / 2}) rotate(-90)`;
  addSvg(svg, "text", { transform: turned, "text-anchor": "middle" }, "spikes");
}
