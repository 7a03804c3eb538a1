// The buttons and keys, and the start of the page.

const decisions = new Decisions();
const review = new Review();

function saveDecisions() {
  const name = data.recording ? `decisions-${data.recording}.csv` : "decisions.csv";
  // The byte-order mark lets a spreadsheet read labels that are not ASCII.
  const text = decisions.csv();
  download(new Blob([/[^\x00-\x7f]/.test(text) ? "\ufeff" : "", text], { type: "text/csv" }), name);
  decisions.isUnsaved = false;
}

function loadDecisions(file) {
  const reader = new FileReader();
  reader.addEventListener("loadend", () => {
    try {
      tell(decisions.load(reader.result ?? ""));
    } catch (error) {
      tell(`Nothing was loaded from ${file.name}, because ${error.message}.`);
    }
    byId("file").value = "";
    review.filter();
  });
  reader.readAsText(file);
}

// Each action has a button with its name, and perhaps some keys.
const DECIDING = [
  ["accept", ["a"], () => review.decide("accepted")],
  ["reject", ["r"], () => review.decide("rejected")],
  ["overrule", ["y"], () => review.decide("accepted", "synapse")],
  ["clear", ["c"], () => review.decide("")],
];
const MOVING = [
  ["previous", ["arrowleft", "k"], () => review.move(-1)],
  ["next", ["arrowright", "j"], () => review.move(1)],
];
const ACTIONS = [
  ...DECIDING,
  ...MOVING,
  ["back", [], () => review.move(-1)],
  ["undo", ["u"], () => review.undo()],
  ["zoom", ["z"], () => review.toggleZoom()],
  ["save", ["s"], saveDecisions],
  ["load", [], () => byId("file").click()],
  ["closer", [], () => review.network.zoomBy(ZOOM_STEP)],
  ["further", [], () => review.network.zoomBy(1 / ZOOM_STEP)],
  ["whole", [], () => (review.network.zoomBy(0), review.chooseUnit(""))],
];

function pressKey(event) {
  const key = event.key.toLowerCase();
  if ([byId("unit"), byId("verdict")].includes(event.target)) {
    if (key === "escape" || (key === "enter" && event.target === byId("unit"))) event.target.blur();
    return;
  }
  const isUndo = key === "z" && (event.ctrlKey || event.metaKey) && !event.shiftKey;
  if (!isUndo && (event.ctrlKey || event.metaKey || event.altKey)) return;
  const action = ACTIONS.find(([, keys]) => keys.includes(isUndo ? "u" : key));
  // A key that is held down may move through the list, but does nothing else twice.
  if (action || (event.repeat && key === "enter")) event.preventDefault();
  if (!action || (event.repeat && !MOVING.includes(action))) return;
  // Nor is a pair decided while it is out of sight.
  const { top, bottom } = byId("pair").getBoundingClientRect();
  const isInSight = bottom > 0 && top < innerHeight;
  if (isInSight || !DECIDING.includes(action)) action[2]();
  byId(review.open ? "pair" : "nothing").scrollIntoView({ block: "nearest" });
}

function listen() {
  for (const action of ACTIONS) {
    // The second click of a double click would decide the next pair unseen.
    const act = (event) => (event.detail > 1 && DECIDING.includes(action)) || action[2]();
    byId(action[0]).addEventListener("click", act);
  }
  addEventListener("keydown", pressKey);
  byId("unit").addEventListener("input", () => review.filterByUnit());
  for (const id of ["verdict", "undecided"])
    byId(id).addEventListener("input", () => review.filter());
  // After a choice with the mouse, the keys belong to the review again, and not to the menu.
  let isByPointer = false;
  byId("verdict").addEventListener("pointerdown", () => (isByPointer = true));
  byId("verdict").addEventListener("keydown", () => (isByPointer = false));
  byId("verdict").addEventListener("change", ({ target }) => isByPointer && target.blur());
  byId("file").addEventListener("change", ({ target }) => loadDecisions(target.files[0]));

  const followOtherTabs = () => (decisions.refresh(), review.draw());
  addEventListener("storage", ({ key }) => (key ?? PREFIX).startsWith(PREFIX) && followOtherTabs());
  addEventListener(
    "pageshow",
    ({ persisted }) => persisted && (decisions.refresh(), review.resume()),
  );
  addEventListener("resize", () => review.draw());
  addEventListener("beforeprint", () => review.list.addRows(Infinity));
  addEventListener("beforeunload", (event) => decisions.isUnsaved && event.preventDefault());
}

function addSavingButtons() {
  for (const place of document.querySelectorAll(".saving")) {
    const id = place.dataset.figure;
    place.append("Save as");
    for (const format of ["svg", "png"]) {
      const button = addHtml(place, "button", format.toUpperCase());
      button.id = `save-${id}-${format}`;
      button.addEventListener("click", () =>
        saveFigure({ original: byId(id), ...review.figures()[id] }, format),
      );
    }
  }
}

function addMergeAdvice() {
  const merges = data.pairs.filter(isMerge);
  const total = data.totals[TO_MERGE];
  byId("merge-note").textContent = merges.length
    ? "Merge the parts of a split cell in your sorter. Merge duplicates if they share many spikes, and else " +
      "remove the doubled ones. Compare the waveforms first, and then fit again. The surest come first." +
      (merges.length < total
        ? ` Only ${showCount(merges.length)} of ${showCount(total)} are listed.`
        : "")
    : "No pair looks like duplicates or a split cell.";
  for (const pair of merges) {
    const item = addHtml(byId("merges"), "li");
    const names = `${data.units[pair.source].label} + ${data.units[pair.target].label}`;
    addHtml(item, "button", names).addEventListener("click", () => review.revealMerge(pair));
    item.append(` ${[pair.verdict, ...mergeFacts(pair)].join(", ")}`);
  }
}

byId("layout-note").textContent = data.layoutNote;
addSavingButtons();
addMergeAdvice();
listen();
review.resume();
if (decisions.countDiffering()) {
  tell(
    `In this browser, ${decisions.countDiffering()} decision(s) differ from those that the page and edges.csv were written with.`,
  );
}
