// The user's decisions: in the browser, where every tab shares them, and in decisions.csv.
//
// A decision records the verdict that it accepts or rejects, since a later fit may give another.
// Each has an entry of its own in the browser, so that no tab can overwrite what another decided.

const PREFIX = "kiest decision ";
const CSV_COLUMNS = ["source", "target", "verdict", "sign", "called", "proba", "decision"];
const CLEARED = { decision: "" }; // This hides a decision that the page was written with.
const MOST_UNDONE = 200;

// Some browsers store nothing for a local file, and any may be full.
function recall(storage, key) {
  try {
    return JSON.parse(window[storage].getItem(key));
  } catch {
    return null;
  }
}

function remember(storage, key, value) {
  try {
    window[storage].setItem(key, JSON.stringify(value));
    return true;
  } catch {
    return false;
  }
}

// A spreadsheet may drop the apostrophe before a formula, or write 007 and 7.0 for 7.
const plainLabel = (text) => text.replace(/^'/, "").replace(/^0*(\d+)([.,]0+)?$/, "$1");

class Decisions {
  constructor() {
    this.unitsByLabel = new Map();
    for (const spell of [plainLabel, (label) => `'${label}`, (label) => label]) {
      for (const unit of data.units) this.unitsByLabel.set(spell(unit.label.trim()), unit);
    }
    this.unitsByPrint = new Map(data.units.map((unit) => [unit.fingerprint, unit]));
    this.given = new Map(data.decisions.map((row) => this.entryOf(row)));
    this.unstored = new Map();
    this.isUnsaved = false;
    this.history = recall("sessionStorage", `kiest undo ${data.key}`) ?? [];
    this.refresh();
  }

  unitOf(label) {
    return this.unitsByLabel.get(label) ?? this.unitsByLabel.get(plainLabel(label));
  }

  // Return the key and the record of a row of the file. A unit that is gone keeps its label.
  entryOf({ source, target, verdict, sign, called, decision }) {
    const print = (label) => this.unitOf(label)?.fingerprint ?? `gone ${data.key} ${label}`;
    const key = JSON.stringify([print(source), print(target)]);
    return [key, { verdict, sign, called, decision }];
  }

  // Return the label that the file gives to a fingerprint, if that belongs to this page.
  labelOf(print) {
    const gone = `gone ${data.key} `;
    return print.startsWith(gone)
      ? print.slice(gone.length)
      : this.unitsByPrint.get(print)?.csvLabel;
  }

  refresh() {
    this.records = new Map(this.given);
    let names = [];
    try {
      names = Object.keys(localStorage).filter((name) => name.startsWith(PREFIX));
    } catch {
      // The decisions are then all among `unstored`.
    }
    for (const name of names) {
      const key = name.slice(PREFIX.length);
      const isOurs = JSON.parse(key).every((print) => this.labelOf(print) !== undefined);
      if (isOurs) this.records.set(key, recall("localStorage", name) ?? CLEARED);
    }
    for (const [key, record] of this.unstored) this.records.set(key, record);
  }

  // A symmetric verdict may have been decided with the two units the other way round.
  keyOf(pair) {
    const prints = [pair.source, pair.target].map((unit) => data.units[unit].fingerprint);
    const [own, reverse] = [prints, [...prints].reverse()].map((ends) => JSON.stringify(ends));
    if (!SYMMETRIC_VERDICTS.includes(pair.verdict) || this.records.get(own)?.decision) return own;
    return this.records.get(reverse)?.verdict === pair.verdict ? reverse : own;
  }

  recordOf(pair) {
    const record = this.records.get(this.keyOf(pair));
    return record?.decision ? record : null;
  }

  isOfItsVerdict(pair, { verdict, sign }) {
    return verdict === pair.verdict && (verdict !== "synapse" || !sign || sign === signOf(pair));
  }

  // Return "accepted" or "rejected", "other" if another verdict was decided on, or else "".
  outcomeOf(pair) {
    const record = this.recordOf(pair);
    if (!record) return "";
    return this.isOfItsVerdict(pair, record) ? record.decision : "other";
  }

  isAcceptedSynapse(pair) {
    const record = this.recordOf(pair);
    return record?.verdict === "synapse" && record.decision === "accepted";
  }

  count(decision) {
    return [...this.records.values()].filter((record) => record.decision === decision).length;
  }

  countDiffering() {
    const differs = ([key, { decision }]) => (this.given.get(key)?.decision ?? "") !== decision;
    return this.given.size ? [...this.records].filter(differs).length : 0;
  }

  decide(pair, decision, verdict = pair.verdict) {
    const sign = verdict === "synapse" ? signOf(pair) : "";
    const record = { verdict, sign, called: String(pair.isSignificant), decision };
    this.change([[this.keyOf(pair), decision ? record : CLEARED]], pair.rank);
  }

  change(entries, rank) {
    const before = entries.map(([key]) => [key, this.records.get(key) ?? CLEARED]);
    this.keepHistory([...this.history, { before, rank }].slice(-MOST_UNDONE));
    this.write(entries);
  }

  // Take back this tab's last change, and return it.
  undo() {
    const last = this.history.at(-1);
    this.keepHistory(this.history.slice(0, -1));
    if (last) this.write(last.before);
    return last;
  }

  keepHistory(history) {
    this.history = history;
    remember("sessionStorage", `kiest undo ${data.key}`, history);
  }

  write(entries) {
    for (const [key, record] of entries) {
      this.records.set(key, record);
      if (remember("localStorage", PREFIX + key, record)) continue;
      this.unstored.set(key, record);
      this.isUnsaved = true;
    }
  }

  // The file has every decision, and every listed synapse that has none.
  csv() {
    this.refresh();
    const pairs = new Map(data.pairs.map((pair) => [this.keyOf(pair), pair]));
    const lines = [CSV_COLUMNS];
    for (const key of new Set([...pairs.keys(), ...this.records.keys()])) {
      const pair = pairs.get(key);
      let record = this.records.get(key);
      if (!record?.decision && !pair?.isSignificant) continue;
      if (!record?.decision) record = { verdict: "synapse", decision: "undecided" };
      const sign = record.sign || (pair && record.verdict === "synapse" ? signOf(pair) : "");
      const isCalled = pair ? pair.isSignificant : record.called === "true";
      const labels = JSON.parse(key).map((print) => asText(this.labelOf(print)));
      lines.push([
        ...labels,
        record.verdict,
        sign,
        isCalled ? "True" : "False",
        pair?.proba,
        record.decision,
      ]);
    }
    if (data.recording)
      lines.forEach((line, k) => (lines[k] = [k ? asText(data.recording) : "recording", ...line]));
    return lines.map((line) => `${line.join(",")}\n`).join("");
  }

  // Add the decisions of a file, and return a sentence on what happened.
  load(text) {
    const isOurs = ({ recording }) =>
      !recording || !data.recording || [recording, `'${recording}`].includes(data.recording);
    const all = readDecisions(text);
    const rows = all.filter(isOurs);
    if (new Set(rows.map((row) => row.recording)).size > 1)
      throw new Error("it has several recordings");
    if (all.length && !rows.length) throw new Error(`it is of the recording ${all[0].recording}`);
    const nGone = rows.filter((row) => !this.unitOf(row.source) || !this.unitOf(row.target)).length;
    if (nGone && nGone === rows.length) throw new Error("none of its pairs is in this recording");

    this.refresh();
    const entries = rows.map((row) => this.entryOf(row));
    const replaces = ([key, { decision }]) =>
      (this.records.get(key)?.decision || decision) !== decision;
    const nReplaced = entries.filter(replaces).length;
    this.change(entries);
    const nKept = this.count("accepted") + this.count("rejected") - new Map(entries).size;
    return [
      `Loaded ${showCount(rows.length)} decision(s).`,
      nReplaced ? `${showCount(nReplaced)} replaced another; Undo takes that back.` : "",
      nKept ? `${showCount(nKept)} more were decided only in this browser, and stay.` : "",
      nGone
        ? `${showCount(nGone)} name a unit that is not here, and will only be saved again.`
        : "",
    ].join(" ");
  }
}

// Quote a label, so that a spreadsheet neither splits it nor runs it. A negative number is safe.
function asText(label) {
  const isFormula = /^\s*[=+@-]/.test(label) && !/^-\d+$/.test(label);
  return `"${isFormula ? "'" : ""}${label.replaceAll('"', '""')}"`;
}

// Return the decided rows of a file. Its separator is whichever one gives the header.
function readDecisions(text) {
  for (const separator of [",", ";", "\t"]) {
    const rows = splitCells(text, separator);
    const lower = (row) => row.map((cell) => cell.toLowerCase());
    const at = rows.findIndex((row) =>
      ["source", "target", "decision"].every((name) => lower(row).includes(name)),
    );
    if (at < 0) continue;
    const names = lower(rows[at]);
    const decided = new Map();
    for (const cells of rows.slice(at + 1)) {
      const cell = (name) => cells[names.indexOf(name)] ?? "";
      const [recording, source, target] = ["recording", "source", "target"].map(cell);
      const [verdict, sign, called, decision] = lower(
        ["verdict", "sign", "called", "decision"].map(cell),
      );
      if (decision === "" || decision === "undecided") continue;
      const row = {
        recording,
        source,
        target,
        verdict: verdict || "synapse",
        sign,
        called,
        decision,
      };
      const key = JSON.stringify([recording, source, target]);
      checkRow(row, decided.get(key));
      decided.set(key, row);
    }
    return [...decided.values()];
  }
  throw new Error("it has no columns source, target and decision");
}

function checkRow(row, earlier) {
  const allowed = {
    decision: ["accepted", "rejected"],
    verdict: ["synapse", "none", "indirect", ...SYMMETRIC_VERDICTS],
    sign: ["", "excitatory", "inhibitory"],
  };
  const name = `${row.source} → ${row.target}`;
  for (const [column, words] of Object.entries(allowed)) {
    if (!words.includes(row[column]))
      throw new Error(`the ${column} of ${name} is "${row[column]}"`);
  }
  if (earlier && earlier.decision !== row.decision)
    throw new Error(`it both accepts and rejects ${name}`);
}

function splitCells(text, separator) {
  const cell = new RegExp(
    ` *(?:"((?:[^"]|"")*)" *|([^${separator}\\r\\n]*))(${separator}|\\r\\n?|\\n|$)`,
    "g",
  );
  const rows = [[]];
  for (const [, quoted, bare, end] of text.matchAll(cell)) {
    rows.at(-1).push((quoted?.replaceAll('""', '"') ?? bare).trim());
    if (end !== separator) rows.push([]);
  }
  return rows;
}
