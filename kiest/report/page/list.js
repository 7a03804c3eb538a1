// The list of pairs, with its filters and its order.

const ALL = "all listed";
const MARKS = { accepted: "✓", rejected: "✗", other: "≠", "": "" };
const ROWS_AT_ONCE = 1500; // More would be slow to lay out. Scrolling to the end adds as many again.

const isMerge = (pair) => pair.group === TO_MERGE;
const ifSynapse = (pair, text) => (pair.verdict === "synapse" ? text : "");

// Each column has the value by which it sorts, and the text that it shows if that differs.
const COLUMNS = [
  { name: "✓/✗", value: (pair) => MARKS[decisions.outcomeOf(pair)] },
  { name: "#", value: (pair) => pair.place, text: (pair) => pair.placeInGroup, isOptional: true },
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
const BY_NUMBER = { column: 1, order: 1 };

class PairList {
  // `review` is told of each click.
  constructor(review) {
    this.review = review;
    this.shown = [];
    this.rows = new Map();
    this.sorting = BY_NUMBER;
    this.chosenUnit = null; // It is -1 if no unit has the label that was typed.
    const sizes = new Map();
    for (const [place, pair] of data.pairs.entries()) {
      sizes.set(pair.group, (sizes.get(pair.group) ?? 0) + 1);
      Object.assign(pair, { place, placeInGroup: sizes.get(pair.group) });
    }
    this.addHeadings();
    this.addChoices();
    byId("scroll").addEventListener("scroll", ({ target }) => {
      const isNearTheEnd = target.scrollTop + 2 * target.clientHeight > target.scrollHeight;
      if (isNearTheEnd) this.addRows(byId("rows").rows.length + ROWS_AT_ONCE);
    });
  }

  addHeadings() {
    for (const [column, { name, isOptional }] of COLUMNS.entries()) {
      const heading = addHtml(byId("headings"), "th");
      heading.classList.toggle("optional", Boolean(isOptional));
      addHtml(heading, "button", name).addEventListener("click", () => {
        this.sorting = { column, order: this.sorting.column === column ? -this.sorting.order : 1 };
        this.review.filter();
      });
    }
  }

  addChoices() {
    const groups = data.pairs.map((pair) => pair.group);
    for (const group of [...new Set(groups), ALL]) {
      const count = groups.filter((other) => group === ALL || other === group).length;
      const ofAll = count < data.totals[group] ? ` of ${showCount(data.totals[group])}` : "";
      addHtml(byId("verdict"), "option", `${group} (${showCount(count)}${ofAll})`).value = group;
    }
    for (const { label } of data.units) addHtml(byId("labels"), "option").value = label;
  }

  hasChosenUnit(pair) {
    return this.chosenUnit === null || [pair.source, pair.target].includes(this.chosenUnit);
  }

  // Apply the filters and the order as they stand.
  update() {
    const typed = byId("unit").value.trim();
    const find = (spell) =>
      data.units.findIndex(({ label }) => spell(label.trim()) === spell(typed));
    const exact = find((text) => text);
    this.chosenUnit = !typed ? null : exact >= 0 ? exact : find((text) => text.toLowerCase());
    const group = byId("verdict").value;
    const { column, order } = this.sorting;
    const words = new Intl.Collator("en", { numeric: true });
    const compare = (a, b) => (typeof a === "number" ? a - b : words.compare(a, b));
    this.shown = data.pairs
      .filter((pair) => (group === ALL || group === pair.group) && this.hasChosenUnit(pair))
      .filter((pair) => !byId("undecided").checked || !MARKS[decisions.outcomeOf(pair)])
      .sort((a, b) => order * compare(COLUMNS[column].value(a), COLUMNS[column].value(b)));

    for (const heading of byId("headings").cells) heading.removeAttribute("aria-sort");
    byId("headings").cells[column].setAttribute(
      "aria-sort",
      order > 0 ? "ascending" : "descending",
    );
    byId("rows").replaceChildren();
    this.addRows(ROWS_AT_ONCE);
    byId("extent").textContent = this.extent(group);
  }

  // Say so if the list lacks any pair that its filters would pass.
  extent(group) {
    if (this.chosenUnit === -1) return "";
    const rest = "The rest are in edges.csv.";
    const nListed = data.pairs.filter((pair) => group === ALL || pair.group === group).length;
    const total =
      group === ALL ? Object.values(data.totals).reduce((a, b) => a + b) : data.totals[group];
    if (nListed >= total) return "";
    if (this.chosenUnit === null)
      return `Only ${showCount(nListed)} of ${showCount(total)} are listed. ${rest}`;
    const n = data.strongestOfAUnit;
    return `Of this unit's pairs, at least its ${n} likeliest inputs and ${n} likeliest outputs are listed. ${rest}`;
  }

  addRows(n) {
    const more = this.shown.slice(byId("rows").rows.length, n);
    byId("rows").append(...more.map((pair) => this.rowOf(pair)));
  }

  rowOf(pair) {
    if (!this.rows.has(pair)) {
      const row = document.createElement("tr");
      for (const column of COLUMNS) {
        const cell = addHtml(row, "td", (column.text ?? column.value)(pair));
        cell.classList.toggle("optional", Boolean(column.isOptional));
      }
      row.className = decisions.outcomeOf(pair);
      row.addEventListener("click", () => this.review.show(pair));
      this.rows.set(pair, row);
    }
    return this.rows.get(pair);
  }

  markDecisions() {
    for (const [pair, row] of this.rows) {
      const outcome = decisions.outcomeOf(pair);
      if (row.className === outcome) continue;
      row.className = outcome;
      row.firstChild.textContent = MARKS[outcome];
    }
  }

  // Mark a pair's row, and scroll the list, but not the page, until it shows below the headings.
  select(pair) {
    this.selected?.removeAttribute("aria-selected");
    if (!pair) return;
    this.addRows(this.shown.indexOf(pair) + 1);
    const [row, list] = [this.rowOf(pair), byId("scroll")];
    this.selected = row;
    row.setAttribute("aria-selected", "true");
    const latest = row.offsetTop - byId("headings").offsetHeight;
    const earliest = row.offsetTop + row.offsetHeight - list.clientHeight;
    list.scrollTop = Math.min(Math.max(list.scrollTop, earliest), latest);
  }
}
