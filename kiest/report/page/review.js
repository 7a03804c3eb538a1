// The list of pairs, the open pair, and the user's decisions.

// These are in milliseconds. Within 5 ms, an autocorrelogram may show only the refractory period.
const ZOOMED_REACH = 5;
const ZOOMED_OWN_REACH = 20;

const SIGNIFICANT = "significant";
const MARKS = { accepted: "✓", rejected: "✗", "": "" };
const ARTEFACTS = {
  hole: "Spikes are missing around lag 0, as when two units share an electrode.",
  duplicates: "Some spikes were given to both units.",
};
const ALL = "all listed";

// A probability is rounded down and kept below 1, so that no edge is shown as certain.
const showProba = (proba) => (Math.floor(1000 * Math.min(proba, 0.9999)) / 1000).toFixed(3);
const showShare = (share) => `${withMinus((100 * share).toFixed(2))} %`;
const groupOf = (pair) => {
  if (pair.isSignificant) return SIGNIFICANT;
  return pair.verdict === "synapse" ? "synapse (not significant)" : pair.verdict;
};
const kindOf = (pair) => {
  if (!pair.isSignificant) return groupOf(pair);
  return pair.isExcitatory ? "excitatory" : "inhibitory";
};
const ifSynapse = (pair, text) => (pair.verdict === "synapse" ? text : "");

// Each column has the value by which it sorts, and the text that it shows if that differs.
const COLUMNS = [
  {
    name: "✓/✗",
    value: (pair) => review.decisionOn(pair),
    text: (pair) => MARKS[review.decisionOn(pair)],
  },
  { name: "#", value: (pair) => pair.rank, isOptional: true },
  ...["Source", "Target"].map((name) => ({
    name,
    value: (pair) => data.units[pair[name.toLowerCase()]].label,
    text: (pair) => shortLabel(pair[name.toLowerCase()]),
  })),
  { name: "Verdict", value: kindOf },
  { name: "Proba", value: (pair) => pair.proba, text: (pair) => showProba(pair.proba) },
  {
    name: "Delay",
    value: (pair) => pair.delay,
    text: (pair) => ifSynapse(pair, `${pair.delay.toFixed(1)} ms`),
    isOptional: true,
  },
  {
    name: "Transm.",
    value: (pair) => pair.transmission,
    text: (pair) => ifSynapse(pair, showShare(pair.transmission)),
    isOptional: true,
  },
];

class Review {
  constructor() {
    this.pairs = [...data.pairs];
    this.shown = [];
    this.rows = new Map();
    this.open = null;
    this.isZoomed = false;
    this.decisions = {};
    this.hasUnsavedDecisions = false;
    this.network = new NetworkView(byId("network"), this);
    try {
      this.decisions = JSON.parse(localStorage.getItem(data.key)) ?? {};
    } catch {
      // This browser keeps nothing for local files, so the page will warn before it is closed.
    }
  }

  decisionOn(pair) {
    return this.decisions[pair.rank] ?? "";
  }

  hasChosenUnit(pair) {
    const typed = byId("unit").value.trim();
    // A whole label means that unit alone, so that "1" does not also choose unit 10.
    const matches = this.isWholeLabel ? (label) => label === typed : (label) => label.includes(typed);
    return matches(data.units[pair.source].label) || matches(data.units[pair.target].label);
  }

  chooseUnit(label) {
    byId("unit").value = byId("unit").value === label ? "" : label;
    this.filter();
  }

  filter() {
    const group = byId("verdict").value;
    this.isWholeLabel = data.units.some((unit) => unit.label === byId("unit").value.trim());
    this.shown = this.pairs.filter(
      (pair) =>
        (group === ALL || group === groupOf(pair)) &&
        this.hasChosenUnit(pair) &&
        !(byId("undecided").checked && this.decisionOn(pair)),
    );
    byId("rows").replaceChildren(...this.shown.map((pair) => this.rowOf(pair)));
    this.show(this.shown.includes(this.open) ? this.open : this.shown[0]);
  }

  rowOf(pair) {
    if (!this.rows.has(pair)) {
      const row = document.createElement("tr");
      row.className = this.decisionOn(pair);
      for (const column of COLUMNS) {
        const cell = addHtml(row, "td", (column.text ?? column.value)(pair));
        cell.classList.toggle("optional", Boolean(column.isOptional));
      }
      row.addEventListener("click", () => this.show(pair));
      this.rows.set(pair, row);
    }
    return this.rows.get(pair);
  }

  sortBy(column, heading) {
    const order = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of byId("headings").cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", order > 0 ? "ascending" : "descending");
    const words = new Intl.Collator("en", { numeric: true });
    const compare = (a, b) => (typeof a === "number" ? a - b : words.compare(a, b));
    this.pairs.sort((a, b) => order * compare(column.value(a), column.value(b)));
    this.filter();
  }

  // Open a pair from elsewhere on the page, and lift any filter that hides it.
  reveal(pair) {
    if (!this.shown.includes(pair)) {
      byId("verdict").value = groupOf(pair);
      byId("undecided").checked = false;
      if (!this.hasChosenUnit(pair)) byId("unit").value = "";
      this.filter();
    }
    this.show(pair);
    byId("pair").scrollIntoView({ block: "nearest" });
  }

  show(pair) {
    this.rows.get(this.open)?.removeAttribute("aria-selected");
    this.open = pair;
    byId("pair").hidden = !pair;
    byId("nothing").hidden = Boolean(pair);
    if (pair) {
      const row = this.rowOf(pair);
      row.setAttribute("aria-selected", "true");
      keepInView(row, byId("scroll"));
      this.describe(pair);
    }
    this.draw();
  }

  describe(pair) {
    const facts = [`Probability of a synapse ${showProba(pair.proba)}.`];
    if (pair.verdict === "synapse") {
      facts.push(`Delay ${pair.delay.toFixed(1)} ms, transmission ${showShare(pair.transmission)}.`);
    } else if (pair.detectable >= 1) {
      facts.push("There are too few spikes to find a synapse.");
    } else {
      facts.push(`A transmission of about ${showShare(pair.detectable)} would have been found.`);
    }
    if (pair.artefact) facts.push(ARTEFACTS[pair.artefact]);
    byId("pair-title").textContent = `${pairName(pair)}: ${kindOf(pair)}`;
    byId("pair-facts").textContent = facts.join(" ");
    byId("accept").setAttribute("aria-pressed", this.decisionOn(pair) === "accepted");
    byId("reject").setAttribute("aria-pressed", this.decisionOn(pair) === "rejected");
  }

  draw() {
    const decisions = Object.values(this.decisions);
    const nAccepted = decisions.filter((decision) => decision === "accepted").length;
    byId("tally").textContent = `${nAccepted} accepted, ${decisions.length - nAccepted} rejected`;
    byId("zoom").setAttribute("aria-pressed", this.isZoomed);
    this.network.draw();
    if (!this.open) return;
    const reach = this.isZoomed ? ZOOMED_REACH : Infinity;
    const ownReach = this.isZoomed ? ZOOMED_OWN_REACH : Infinity;
    drawCorrelogram(byId("cross"), this.open, reach, "ms after a spike of the source");
    for (const end of ["source", "target"]) {
      const { label, nSpikes, autocorrelogram } = data.units[this.open[end]];
      const caption = `Autocorrelogram of ${label}, ${nSpikes.toLocaleString("en")} spikes`;
      byId(`${end}-caption`).textContent = caption;
      drawCorrelogram(byId(`${end}-own`), { counts: autocorrelogram }, ownReach, "ms");
    }
  }

  move(step) {
    this.show(this.shown[this.shown.indexOf(this.open) + step] ?? this.open);
  }

  toggleZoom() {
    this.isZoomed = !this.isZoomed;
    this.draw();
  }

  // Record a decision and go on to the next pair. An empty one clears the decision, and stays.
  decide(decision) {
    const pair = this.open;
    if (!pair) return;
    if (decision) this.decisions[pair.rank] = decision;
    else delete this.decisions[pair.rank];
    try {
      localStorage.setItem(data.key, JSON.stringify(this.decisions));
    } catch {
      this.hasUnsavedDecisions = true;
    }
    this.rowOf(pair).className = decision;
    this.rowOf(pair).firstChild.textContent = MARKS[decision];
    this.move(decision ? 1 : 0);
  }

  // The file has every listed synapse, decided or not, and every other pair with a decision.
  csv() {
    const quoted = (unit) => `"${data.units[unit].csvLabel.replaceAll('"', '""')}"`;
    const lines = data.pairs
      .filter((pair) => pair.isSignificant || this.decisionOn(pair))
      .map((pair) => [
        quoted(pair.source),
        quoted(pair.target),
        pair.verdict,
        Number(pair.proba.toPrecision(6)),
        this.decisionOn(pair) || "undecided",
      ]);
    return ["source,target,verdict,proba,decision", ...lines, ""].join("\n");
  }

  save() {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([this.csv()], { type: "text/csv" }));
    link.download = "decisions.csv";
    link.click();
    this.hasUnsavedDecisions = false;
  }
}

// Scroll the list, and not the page, until a row shows below the headings.
function keepInView(row, list) {
  const latest = row.offsetTop - byId("headings").offsetHeight;
  const earliest = row.offsetTop + row.offsetHeight - list.clientHeight;
  list.scrollTop = Math.min(Math.max(list.scrollTop, earliest), latest);
}

function addHeadings() {
  for (const column of COLUMNS) {
    const heading = addHtml(byId("headings"), "th");
    heading.classList.toggle("optional", Boolean(column.isOptional));
    const button = addHtml(heading, "button", column.name);
    button.addEventListener("click", () => review.sortBy(column, heading));
  }
  byId("headings").cells[1].setAttribute("aria-sort", "ascending");
}

function addVerdictChoices() {
  const groups = data.pairs.map(groupOf);
  for (const group of [...new Set(groups), ALL]) {
    const count = groups.filter((other) => group === ALL || other === group).length;
    addHtml(byId("verdict"), "option", `${group} (${count})`).value = group;
  }
}

function addMergeAdvice() {
  const withVerdict = (verdict) => data.pairs.filter((pair) => pair.verdict === verdict);
  const duplicates = withVerdict("duplicates").sort((a, b) => b.sharedSpikes - a.sharedSpikes);
  const faults = [...withVerdict("split cell"), ...duplicates];
  byId("merge-note").textContent = faults.length
    ? "Merge the parts of a split cell in your sorter. Merge duplicates if they share many " +
      "spikes, and else remove the doubled ones. Compare the waveforms first, and then fit again."
    : "No pair looks like duplicates or a split cell.";
  for (const pair of faults) {
    const item = addHtml(byId("merges"), "li");
    const names = `${data.units[pair.source].label} + ${data.units[pair.target].label}`;
    addHtml(item, "button", names).addEventListener("click", () => review.reveal(pair));
    const shared = `, ${(100 * pair.sharedSpikes).toFixed(0)} % of the smaller unit shared`;
    item.append(` ${pair.verdict}${pair.verdict === "duplicates" ? shared : ""}`);
  }
}

function listen() {
  // Each action has a button with its name, and perhaps some keys.
  const actions = [
    ["accept", ["a"], () => review.decide("accepted")],
    ["reject", ["r"], () => review.decide("rejected")],
    ["clear", ["c"], () => review.decide("")],
    ["previous", ["arrowleft", "k"], () => review.move(-1)],
    ["next", ["arrowright", "j"], () => review.move(1)],
    ["zoom", ["z"], () => review.toggleZoom()],
    ["save", ["s"], () => review.save()],
    ["closer", [], () => review.network.zoomBy(ZOOM_STEP)],
    ["further", [], () => review.network.zoomBy(1 / ZOOM_STEP)],
    ["whole", [], () => (review.network.zoomBy(0), review.chooseUnit(""))],
  ];
  for (const [id, , act] of actions) byId(id).addEventListener("click", act);
  addEventListener("keydown", (event) => {
    const isTyping = event.target === byId("unit");
    if (isTyping && ["Enter", "Escape"].includes(event.key)) byId("unit").blur();
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
    const action = actions.find(([, keys]) => keys.includes(event.key.toLowerCase()));
    if (!action) return;
    event.preventDefault();
    action[2]();
    // No pair should be decided while it is out of sight.
    byId("pair").scrollIntoView({ block: "nearest" });
  });
  for (const id of ["verdict", "unit", "undecided"]) {
    byId(id).addEventListener("input", () => review.filter());
  }
  addEventListener("resize", () => review.draw());
  addEventListener("beforeunload", (event) => {
    if (review.hasUnsavedDecisions) event.preventDefault();
  });
}

const review = new Review();
byId("layout-note").textContent = data.layoutNote;
addHeadings();
addVerdictChoices();
addMergeAdvice();
listen();
review.filter();
