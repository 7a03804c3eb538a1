// The open pair, the way through the list, and the place to which a reload returns.

// These are in milliseconds. Within 5 ms, an autocorrelogram may show only the refractory period.
const ZOOMED_REACH = 5;
const ZOOMED_OWN_REACH = 20;
const PLACE = `kiest place ${data.key}`;

class Review {
  constructor() {
    this.open = null;
    this.isAtTheEnd = false;
    this.isZoomed = false;
    this.groupBeforeUnit = null;
    this.list = new PairList(this);
    this.network = new NetworkView(byId("network"), this);
  }

  // Go back to where this tab was, or else to where the page was last left.
  resume() {
    const place = recall("sessionStorage", PLACE) ?? recall("localStorage", PLACE);
    if (place) {
      byId("verdict").value = place.group;
      if (!byId("verdict").value) byId("verdict").selectedIndex = 0;
      byId("unit").value = place.unit;
      byId("undecided").checked = place.onlyUndecided;
      this.list.sorting = place.sorting;
      this.isZoomed = place.isZoomed;
      this.groupBeforeUnit = place.groupBeforeUnit;
      this.open = data.pairs.find((pair) => pair.rank === place.rank);
    }
    this.filter();
    if (place?.isAtTheEnd) this.show(null, true);
  }

  keepPlace() {
    const place = {
      group: byId("verdict").value,
      unit: byId("unit").value,
      onlyUndecided: byId("undecided").checked,
      sorting: this.list.sorting,
      isZoomed: this.isZoomed,
      isAtTheEnd: this.isAtTheEnd,
      groupBeforeUnit: this.groupBeforeUnit,
      rank: this.open?.rank,
    };
    for (const storage of ["sessionStorage", "localStorage"]) remember(storage, PLACE, place);
  }

  filter() {
    this.list.update();
    this.show(this.list.shown.includes(this.open) ? this.open : this.list.shown[0]);
  }

  // A unit shows its pairs of every verdict. The menu goes back when no unit is chosen.
  filterByUnit() {
    if (byId("unit").value.trim()) {
      if (this.groupBeforeUnit === null) {
        this.groupBeforeUnit = byId("verdict").value;
        byId("verdict").value = ALL;
      }
    } else {
      if (byId("verdict").value === ALL) byId("verdict").value = this.groupBeforeUnit ?? ALL;
      this.groupBeforeUnit = null;
    }
    this.filter();
  }

  chooseUnit(label) {
    byId("unit").value = byId("unit").value === label ? "" : label;
    this.filterByUnit();
  }

  // Open a pair from elsewhere on the page, and lift any filter that hides it.
  reveal(pair) {
    if (!this.list.shown.includes(pair)) {
      byId("verdict").value = pair.group;
      byId("undecided").checked = false;
      if (!this.list.hasChosenUnit(pair)) byId("unit").value = "";
      this.groupBeforeUnit = null;
      this.list.update();
    }
    this.show(pair);
    byId("pair").scrollIntoView({ block: "nearest" });
  }

  // Open a pair to merge, so that Next goes on through those in the order of their evidence.
  revealMerge(pair) {
    byId("verdict").value = TO_MERGE;
    byId("unit").value = "";
    this.list.sorting = BY_NUMBER;
    this.list.update();
    this.reveal(pair);
  }

  show(pair, isAtTheEnd = false) {
    if (pair !== this.open) this.network.centreOn(pair);
    this.open = pair ?? null;
    this.isAtTheEnd = isAtTheEnd && this.list.shown.length > 0;
    byId("pair").hidden = !pair;
    byId("nothing").hidden = Boolean(pair);
    byId("back").hidden = !this.isAtTheEnd;
    this.list.select(pair);
    this.draw();
  }

  draw() {
    this.keepPlace();
    this.list.markDecisions();
    const [nAccepted, nRejected] = ["accepted", "rejected"].map((word) => decisions.count(word));
    byId("tally").textContent = `${nAccepted} accepted, ${nRejected} rejected`;
    byId("undo").disabled = !decisions.history.length;
    byId("zoom").setAttribute("aria-pressed", this.isZoomed);
    this.network.draw();
    if (!this.open) {
      byId("nothing-note").textContent = this.whyNothing();
      return;
    }
    this.describe(this.open);
    for (const [id, { draw }] of Object.entries(this.figures())) draw?.(byId(id));
  }

  whyNothing() {
    if (this.list.chosenUnit === -1) return `There is no unit ${byId("unit").value.trim()}.`;
    if (!this.isAtTheEnd) return "No listed pair passes these filters.";
    const nLeft = this.list.shown.filter((pair) => !decisions.outcomeOf(pair)).length;
    return `That was the end of this list. ${nLeft ? `${nLeft} of its pairs are undecided.` : "Save your decisions."}`;
  }

  describe(pair) {
    const [outcome, record] = [decisions.outcomeOf(pair), decisions.recordOf(pair)];
    byId("pair-title").textContent = `${pairName(pair)}: ${kindOf(pair)}`;
    byId("pair-facts").textContent = pairFacts(pair);
    byId("pair-decision").hidden = outcome !== "other";
    if (record) {
      const claim = `${record.sign} ${record.verdict}`.trim();
      byId("pair-decision").textContent =
        `You ${record.decision} another verdict for this pair: ${claim}.`;
    }
    const curve = curveOf(pair);
    byId("change").hidden = !curve;
    if (curve) byId("curve-caption").textContent = curveCaption(curve);
    byId("accept").setAttribute("aria-pressed", outcome === "accepted");
    byId("reject").setAttribute("aria-pressed", outcome === "rejected");
    byId("overrule").disabled = pair.verdict === "synapse";
    byId("overrule").setAttribute(
      "aria-pressed",
      outcome === "other" && decisions.isAcceptedSynapse(pair),
    );
    for (const end of ["source", "target"]) {
      byId(`${end}-caption`).textContent = this.figures()[`${end}-own`].title;
    }
  }

  // Return each picture by its id: how to draw it, and the title and the name that it is saved with.
  figures() {
    const figures = { network: { name: "network" } };
    const pair = this.open;
    if (!pair) return figures;
    const [reach, ownReach] = this.isZoomed
      ? [ZOOMED_REACH, ZOOMED_OWN_REACH]
      : [Infinity, Infinity];
    const [source, target] = [data.units[pair.source], data.units[pair.target]];
    figures.cross = {
      draw: (svg) => drawCorrelogram(svg, pair, reach, "ms after a spike of the source"),
      title: `${source.label} → ${target.label}`,
      name: `correlogram-${source.label}-${target.label}`,
    };
    if (curveOf(pair)) {
      figures.curve = {
        draw: (svg) => drawCurve(svg, curveOf(pair)),
        title: figures.cross.title,
        name: `modulation-${source.label}-${target.label}`,
      };
    }
    for (const [end, { label, nSpikes, autocorrelogram }] of Object.entries({ source, target })) {
      figures[`${end}-own`] = {
        draw: (svg) => drawCorrelogram(svg, { counts: autocorrelogram }, ownReach, "ms"),
        title: `Autocorrelogram of ${label}, ${showCount(nSpikes)} spikes`,
        name: `autocorrelogram-${label}`,
      };
    }
    return figures;
  }

  move(step) {
    const { shown } = this.list;
    if (this.isAtTheEnd && step < 0) this.show(shown.at(-1));
    else if (this.open) this.show(shown[shown.indexOf(this.open) + step] ?? this.open);
  }

  toggleZoom() {
    this.isZoomed = !this.isZoomed;
    this.draw();
  }

  // Record a decision and go on. After the last pair none is open, so a further key does nothing.
  decide(decision, verdict) {
    const pair = this.open;
    if (!pair) return;
    decisions.decide(pair, decision, verdict);
    tell(
      decisions.isUnsaved
        ? "This browser cannot store your decisions. Save them before you leave."
        : "",
    );
    const next = decision ? this.list.shown[this.list.shown.indexOf(pair) + 1] : pair;
    this.show(next, !next);
  }

  undo() {
    const undone = decisions.undo();
    const pair = data.pairs.find(({ rank }) => rank === undone?.rank);
    tell("");
    if (pair) this.reveal(pair);
    else this.draw();
  }
}

function tell(message) {
  byId("message").textContent = message;
  byId("message").hidden = !message;
}
