// Saving a picture as SVG or PNG, with its styles written into it.

// A saved correlogram has this size in pixels, whatever the window's. It suits one journal column.
const SAVED_SIZE = { width: 400, height: 250 };
const TITLE_HEIGHT = 22;
const PNG_SCALE = 4; // That is 384 dots an inch.
const STYLES = [
  ...["fill", "fill-opacity", "opacity", "stroke", "stroke-width", "stroke-dasharray"],
  ...["font-size", "paint-order"],
];
const NOT_XML = /[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]/g;

function download(blob, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(blob);
  link.download = name.replace(/[^\p{L}\p{N}_.-]+/gu, "_");
  link.click();
}

// `draw` fills a picture of the saved size. Without it, the picture is saved as it stands.
function saveFigure({ original, draw, title, name }, format) {
  const svg = document.body.appendChild(original.cloneNode(!draw));
  const { width, height } = draw ? SAVED_SIZE : original.getBoundingClientRect();
  svg.classList.add("unseen");
  Object.assign(svg.style, { width: `${width}px`, height: `${height}px` });
  draw?.(svg);
  // What only helps to work with the page is left out.
  for (const element of svg.querySelectorAll(".targets, .passing, .rejected")) element.remove();
  svg.querySelector(".open")?.classList.remove("open");
  const top = title ? TITLE_HEIGHT : 0;
  if (title) addSvg(svg, "text", { x: width / 2, y: -8, "text-anchor": "middle" }, title);
  for (const element of svg.querySelectorAll("*")) {
    const style = getComputedStyle(element);
    for (const key of STYLES) element.setAttribute(key, style.getPropertyValue(key));
  }
  svg.remove();
  for (const { name } of [...svg.attributes]) svg.removeAttribute(name);
  const frame = { x: 0, y: -top, width, height: height + top };
  svg.prepend(addSvg(svg, "rect", { ...frame, fill: "white" }));
  svg.setAttribute("viewBox", Object.values(frame).join(" "));
  svg.setAttribute("width", frame.width);
  svg.setAttribute("height", frame.height);
  svg.setAttribute("font-family", "Arial, Helvetica, sans-serif");

  const text = new XMLSerializer().serializeToString(svg).replace(NOT_XML, "\ufffd");
  if (format === "svg") download(new Blob([text], { type: "image/svg+xml" }), `${name}.svg`);
  else savePng(text, frame, `${name}.png`);
}

async function savePng(svgText, { width, height }, name) {
  const image = new Image();
  image.src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(svgText)}`;
  await image.decode();
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [PNG_SCALE * width, PNG_SCALE * height];
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  canvas.toBlob((blob) => download(blob, name));
}
