// Drawing the network. Zooming moves the units apart, while their marks and labels keep their size.

const NETWORK_MARGIN = 44;
const ZOOM_STEP = 2;
const MOST_ZOOM = 64;
const MOST_ARROWS = 500; // More would hide one another. Zooming in shows the rest.
const MOST_LABELS = 150;
const LABEL_SIZE = { height: 13, letter: 6.5 };
const DRAG_PIXELS = 4; // A pointer that moves less than this has clicked.
const BEND = 0.12; // An arrow curves by this share of its length, so that a mutual pair shows both.
const LEAST_REACH = 26; // Between neighbours it becomes a loop of about so many pixels.
const TARGET_WIDTH = 24; // A click within half of so many pixels reaches the nearest arrow.
const POINTS_OF_A_CURVE = 40;

class NetworkView {
  // `review` has the open pair, the chosen unit and the decisions, and is told of each click.
  constructor(svg, review) {
    this.svg = svg;
    this.review = review;
    this.curves = new Map();
    this.zoom = 1;
    this.centre = [0.5, 0.5];
    this.listenForDrags();
  }

  zoomBy(factor) {
    this.zoom = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM);
    if (this.zoom === 1) this.centre = [0.5, 0.5];
    else this.centreOn(this.review.open);
    this.draw();
  }

  // Put a pair in the middle of a zoomed view, or its target if both ends would not fit.
  centreOn(pair) {
    const ends = pair ? [pair.source, pair.target].map((unit) => data.units[unit].point) : [];
    if (this.zoom === 1 || !ends[0] || !ends[1]) return;
    const fits = ends[0].every((at, axis) => Math.abs(at - ends[1][axis]) * this.zoom <= 1);
    this.centre = ends[1].map((at, axis) => (fits ? (at + ends[0][axis]) / 2 : at));
  }

  // Targets overlap, so a click on any of them opens the arrow that passes nearest.
  openNearest({ clientX, clientY }) {
    const { left, top } = this.svg.getBoundingClientRect();
    let [nearest, least] = [null, Infinity];
    for (const [pair, curve] of this.curves) {
      const length = curve.getTotalLength();
      for (let k = 0; k <= POINTS_OF_A_CURVE; k++) {
        const { x, y } = curve.getPointAtLength((length * k) / POINTS_OF_A_CURVE);
        const distance = Math.hypot(left + x - clientX, top + y - clientY);
        if (distance < least) [nearest, least] = [pair, distance];
      }
    }
    this.review.reveal(nearest);
  }

  listenForDrags() {
    let start = null;
    this.svg.addEventListener("pointerdown", ({ clientX, clientY }) => {
      start = { pointer: [clientX, clientY], centre: this.centre };
    });
    for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => (start = null));
    addEventListener("pointermove", ({ clientX, clientY }) => {
      if (!start) return;
      const moved = [clientX - start.pointer[0], clientY - start.pointer[1]];
      if (Math.hypot(...moved) < DRAG_PIXELS) return;
      this.centre = start.centre.map((value, axis) => value - moved[axis] / this.scale);
      this.draw();
    });
  }

  draw() {
    const { svg, review } = this;
    const { width, height } = clearPicture(svg);
    svg.classList.toggle("zoomed", this.zoom > 1);
    const size = [width, height];
    this.scale = this.zoom * (Math.min(width, height) - 2 * NETWORK_MARGIN);
    const toPixels = (value, axis) => size[axis] / 2 + this.scale * (value - this.centre[axis]);
    const points = data.units.map((unit) => unit.point?.map(toPixels));
    const isInView = (unit) => points[unit]?.every((at, axis) => at >= 0 && at <= size[axis]);
    const inView = [...points.keys()].filter(isInView);
    const radius = Math.min(
      Math.max(Math.min(width, height) / 9 / Math.sqrt(inView.length), 2.5),
      7,
    );

    const isDrawable = (pair) => points[pair.source] && points[pair.target];
    const wanted = data.pairs.filter(
      (pair) =>
        (pair.isSignificant || decisions.isAcceptedSynapse(pair)) &&
        review.list.hasChosenUnit(pair) &&
        isDrawable(pair) &&
        (isInView(pair.source) || isInView(pair.target)),
    );
    this.addArrowheads(Math.min(2 * radius + 4, 13));
    this.curves.clear();
    const targets = addSvg(svg, "g", { class: "targets" });
    const drawn = new Set(wanted.slice(0, MOST_ARROWS));
    if (review.open && isDrawable(review.open)) drawn.add(review.open);
    for (const pair of drawn) this.addArrow(pair, points, radius, targets);

    const connected = new Set(wanted.flatMap((pair) => [pair.source, pair.target]));
    for (const unit of inView) {
      const { type, label } = data.units[unit];
      const [cx, cy] = points[unit];
      const style = `node mark ${type}${connected.has(unit) ? "" : " alone"}`;
      const node = addSvg(svg, "circle", { class: style, cx, cy, r: radius });
      addSvg(node, "title", {}, label);
      node.addEventListener("click", () => review.chooseUnit(label));
    }
    const labelled = inView.length > MOST_LABELS ? inView.filter((u) => connected.has(u)) : inView;
    if (labelled.length <= MOST_LABELS) this.addLabels(labelled, points, radius);
    if (wanted.length > MOST_ARROWS) {
      const note = `The ${MOST_ARROWS} surest of ${wanted.length} synapses in view.`;
      addSvg(svg, "text", { x: 6, y: 15 }, note);
    }
  }

  addArrowheads(size) {
    for (const id of ["up", "down", "unknown"]) {
      const marker = addSvg(this.svg, "marker", {
        id,
        class: id,
        viewBox: "0 0 8 8",
        refX: 8,
        refY: 4,
        orient: "auto",
        markerWidth: size,
        markerHeight: size,
        markerUnits: "userSpaceOnUse",
      });
      addSvg(marker, "path", { class: "mark", d: "M0,1L8,4L0,7z" });
    }
  }

  addArrow(pair, points, radius, targets) {
    const isSynapse = pair.isSignificant || decisions.isAcceptedSynapse(pair);
    const colour = isSynapse ? signClass(pair) : "unknown";
    const d = curveBetween(points[pair.source], points[pair.target], radius);
    const arrow = addSvg(this.svg, "path", {
      class: `edge ${colour} ${isSynapse ? decisions.outcomeOf(pair) : "passing"}`,
      d,
      "marker-end": `url(#${colour})`,
    });
    arrow.classList.toggle("open", pair === this.review.open);
    arrow.addEventListener("click", () => this.review.reveal(pair));
    const target = addSvg(targets, "path", { d, "stroke-width": TARGET_WIDTH });
    target.addEventListener("click", (event) => this.openNearest(event));
    for (const element of [arrow, target]) addSvg(element, "title", {}, pairName(pair));
    this.curves.set(pair, arrow);
  }

  // Label the units in turn, but skip any label that would cover an earlier one.
  addLabels(units, points, radius) {
    // A label stands below its unit if most arrows come from above, so that it hides no head.
    const fromAbove = new Map();
    for (const { source, target } of this.curves.keys()) {
      const side = Math.sign(points[target][1] - points[source][1]);
      fromAbove.set(target, (fromAbove.get(target) ?? 0) + side);
    }
    const boxes = [];
    for (const unit of units) {
      const label = shortLabel(unit);
      const x = points[unit][0];
      const y = points[unit][1] + (fromAbove.get(unit) > 0 ? radius + 11 : -radius - 3);
      const halfWidth = (LABEL_SIZE.letter * label.length) / 2;
      const overlaps = (box) =>
        Math.abs(box.x - x) < box.halfWidth + halfWidth && Math.abs(box.y - y) < LABEL_SIZE.height;
      if (boxes.some(overlaps)) continue;
      boxes.push({ x, y, halfWidth });
      addSvg(this.svg, "text", { x, y, "text-anchor": "middle" }, label);
    }
  }
}

// Return a cubic curve to the rim of a unit. Between close units, it opens into a loop.
function curveBetween([x1, y1], [x2, y2], radius) {
  const length = Math.hypot(x2 - x1, y2 - y1);
  const [dx, dy] = length ? [(x2 - x1) / length, (y2 - y1) / length] : [1, 0];
  const reach = Math.max(BEND * length, LEAST_REACH - length / 4);
  const splay = Math.max(LEAST_REACH - length, 0) / 1.5 - length / 4;
  const first = [x1 - reach * dy - splay * dx, y1 + reach * dx - splay * dy];
  const second = [x2 - reach * dy + splay * dx, y2 + reach * dx + splay * dy];
  const toRim = radius / Math.hypot(second[0] - x2, second[1] - y2);
  const tip = [x2 + toRim * (second[0] - x2), y2 + toRim * (second[1] - y2)];
  return `M${x1},${y1}C${first} ${second} ${tip}`;
}
