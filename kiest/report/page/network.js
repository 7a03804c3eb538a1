// Drawing the network. Zooming moves the units apart, while their marks and labels keep their size.

const NETWORK_MARGIN = 44;
const ZOOM_STEP = 2;
const MOST_ZOOM = 64;
const MOST_ARROWS = 500; // More would hide one another. Zooming in shows the rest.
const MOST_LABELS = 150;
const LABEL_SIZE = { height: 13, letter: 6.5 };
const DRAG_PIXELS = 4; // A pointer that moves less than this has clicked.
const BEND = 0.12; // An arrow curves by this share of its length, so that a mutual pair shows both.

class NetworkView {
  // `review` has the open pair, the chosen unit and the decisions, and is told of each click.
  constructor(svg, review) {
    this.svg = svg;
    this.review = review;
    this.synapses = data.pairs.filter((pair) => pair.isSignificant);
    this.zoom = 1;
    this.centre = [0.5, 0.5];
    this.listenForDrags();
  }

  zoomBy(factor) {
    this.zoom = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM);
    if (this.zoom === 1) this.centre = [0.5, 0.5];
    this.draw();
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
    svg.replaceChildren();
    svg.classList.toggle("zoomed", this.zoom > 1);
    const { width, height } = svg.getBoundingClientRect();
    const size = [width, height];
    this.scale = this.zoom * (Math.min(width, height) - 2 * NETWORK_MARGIN);
    const toPixels = (value, axis) => size[axis] / 2 + this.scale * (value - this.centre[axis]);
    const points = data.units.map((unit) => unit.point?.map(toPixels));
    const isInView = (unit) => points[unit]?.every((at, axis) => at >= 0 && at <= size[axis]);
    const inView = [...points.keys()].filter(isInView);
    const radius = Math.min(Math.max(Math.min(width, height) / 9 / Math.sqrt(inView.length), 2.5), 7);

    const wanted = this.synapses.filter(
      (pair) => review.hasChosenUnit(pair) && (isInView(pair.source) || isInView(pair.target)),
    );
    this.addArrowheads(2 * radius + 4);
    for (const [rank, pair] of wanted.entries()) {
      if (rank < MOST_ARROWS || pair === review.open) this.addArrow(pair, points, radius);
    }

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
    for (const id of ["up", "down"]) {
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

  addArrow(pair, points, radius) {
    const [x1, y1] = points[pair.source];
    const [x2, y2] = points[pair.target];
    const control = [(x1 + x2) / 2 - BEND * (y2 - y1), (y1 + y2) / 2 + BEND * (x2 - x1)];
    const toRim = radius / (Math.hypot(control[0] - x2, control[1] - y2) || 1);
    const tip = [x2 + toRim * (control[0] - x2), y2 + toRim * (control[1] - y2)];
    const arrow = addSvg(this.svg, "path", {
      class: `edge ${signClass(pair)} ${this.review.decisionOn(pair)}`,
      d: `M${x1},${y1}Q${control} ${tip}`,
      "marker-end": `url(#${signClass(pair)})`,
    });
    arrow.classList.toggle("open", pair === this.review.open);
    addSvg(arrow, "title", {}, pairName(pair));
    arrow.addEventListener("click", () => this.review.reveal(pair));
  }

  // Label the units in turn, but skip any label that would cover an earlier one.
  addLabels(units, points, radius) {
    const boxes = [];
    for (const unit of units) {
      const label = shortLabel(unit);
      const x = points[unit][0];
      const y = points[unit][1] - radius - 3;
      const halfWidth = (LABEL_SIZE.letter * label.length) / 2;
      const overlaps = (box) =>
        Math.abs(box.x - x) < box.halfWidth + halfWidth && Math.abs(box.y - y) < LABEL_SIZE.height;
      if (boxes.some(overlaps)) continue;
      boxes.push({ x, y, halfWidth });
      addSvg(this.svg, "text", { x, y, "text-anchor": "middle" }, label);
    }
  }
}
