// What all the pictures share. Labels are only ever set as text, so none can be taken for markup.

const byId = (id) => document.getElementById(id);

function addHtml(parent, tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

function addSvg(parent, tag, attributes = {}, text = "") {
  // The parent's namespace is that of SVG.
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

// Return the size of a picture, and let it scale from there, as it must on paper.
function clearPicture(svg) {
  svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  return { width, height };
}

// Return round numbers between two limits, about `n` of them.
function ticks(low, high, n) {
  const rough = (high - low) / n;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const values = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) {
    values.push(Number((k * step).toPrecision(6)));
  }
  return values;
}
