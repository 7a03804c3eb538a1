// How units and pairs are put into words.

const SIGNIFICANT = "significant";
const TO_MERGE = "to merge";
const SYMMETRIC_VERDICTS = ["duplicates", "split cell", "synchrony", "shared drive"];
const ARTEFACTS = {
  hole: "Spikes are missing around lag 0, as when two units share an electrode.",
  duplicates: "Some spikes were given to both units.",
};

// Long labels tend to differ at their ends, so those are kept.
const LONGEST_LABEL = 9;
function shortLabel(unit) {
  const { label } = data.units[unit];
  return label.length > LONGEST_LABEL ? `…${label.slice(1 - LONGEST_LABEL)}` : label;
}

const withMinus = (text) => String(text).replace("-", "−");
const showCount = (count) => count.toLocaleString("en");
// A probability is rounded down and kept below 1, so that no edge is shown as certain.
const showProba = (proba) => (Math.floor(1000 * Math.min(proba, 0.9999)) / 1000).toFixed(3);
const showShare = (share) => `${withMinus((100 * share).toFixed(2))} %`;
const signClass = (pair) => (pair.isExcitatory ? "up" : "down");
const signOf = (pair) => (pair.isExcitatory ? "excitatory" : "inhibitory");

function pairName(pair) {
  const link = SYMMETRIC_VERDICTS.includes(pair.verdict) ? "↔" : "→";
  return `${data.units[pair.source].label} ${link} ${data.units[pair.target].label}`;
}

function kindOf(pair) {
  if (pair.isSignificant) return signOf(pair);
  return pair.group === TO_MERGE ? pair.verdict : pair.group;
}

function mergeFacts({ verdict, sharedSpikes, distance }) {
  const facts = [];
  if (verdict === "duplicates" && sharedSpikes !== null) {
    facts.push(`${(100 * sharedSpikes).toFixed(0)} % of the smaller unit shared`);
  }
  if (distance !== null) facts.push(`${showCount(Math.round(distance))} µm apart`);
  return facts;
}

function pairFacts(pair) {
  const facts = [`Probability of a synapse ${showProba(pair.proba)}.`];
  if (pair.verdict === "synapse") {
    facts.push(`Delay ${pair.delay.toFixed(1)} ms, transmission ${showShare(pair.transmission)}.`);
  } else if (pair.detectable >= 1) {
    facts.push("There are too few spikes to find a synapse.");
  } else {
    facts.push(`A transmission of about ${showShare(pair.detectable)} would have been found.`);
  }
  if (pair.artefact) facts.push(ARTEFACTS[pair.artefact]);
  return [...facts, ...mergeFacts(pair).map((fact) => `${fact}.`)].join(" ");
}
