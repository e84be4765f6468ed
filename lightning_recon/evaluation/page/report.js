"use strict";
const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const [slider, level, width] = ["slice", "level", "width"].map(byId);
const WINDOWED = ["direct", "result", "reference"];
const windows = report.slices.flatMap((slice) => slice.pictures.result.window);
const short = (value) => String(Number(value.toPrecision(3)));

async function unpack(picture) {
  const bytes = Uint8Array.from(atob(picture.bytes), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const differences = new Int16Array(await new Response(stream).arrayBuffer());
  let total = 0;
  return Float32Array.from(differences, (step) => picture.low + (total += step) * picture.step);
}

// Signed pictures run from blue through black to orange; the others are grey.
function paint(canvas, picture, values, low, high, signed) {
  [canvas.height, canvas.width] = picture.shape;
  canvas.style.aspectRatio = picture.aspect;
  const image = new ImageData(canvas.width, canvas.height);
  const pixels = image.data.fill(255);
  values.forEach((value, index) => {
    const share = (value - low) / (high - low || 1);
    const size = 255 * Math.min(1, Math.abs(2 * share - 1));
    pixels[4 * index] = signed ? size * (share > 0.5 ? 1 : 0.2) : 255 * share;
    pixels[4 * index + 1] = signed ? size * 0.6 : 255 * share;
    pixels[4 * index + 2] = signed ? size * (share > 0.5 ? 0.2 : 1) : 255 * share;
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function rangeOf(name, picture) {
  if (WINDOWED.includes(name)) return [level.value - width.value / 2, Number(level.value) + width.value / 2];
  const [low, high] = picture.window;
  if (name === "uncertainty") return [0, high];
  const reach = Math.max(-low, high);
  return name === "error" || (name === "residual" && low < 0) ? [-reach, reach] : [low, high];
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function curve([name, series]) {
  const heights = series.map((value) => Math.log10(Math.max(value, 1e-9)));
  const top = Math.max(...heights);
  const span = top - Math.min(...heights) || 1;
  const [svg, line] = ["svg", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", `0 0 ${Math.max(1, series.length - 1)} 1`);
  svg.setAttribute("preserveAspectRatio", "none");
  line.setAttribute("points", heights.map((height, step) => `${step},${(top - height) / span}`).join(" "));
  svg.append(line);
  const box = element("div", `${name.replaceAll("_", " ")}: ${short(series[0])} to ${short(series.at(-1))}`);
  box.append(svg);
  return box;
}

async function show() {
  const slice = report.slices[slider.value];
  const unit = report.hounsfield ? " HU" : "";
  byId("slice-value").textContent = `${slice.index + 1} of ${report.count}`;
  for (const input of [level, width]) byId(`${input.id}-value`).textContent = short(Number(input.value)) + unit;
  byId("details").replaceChildren(...slice.details.map((line) => element("li", line)));
  const curves = Object.entries(slice.history).map(curve);
  byId("curves").replaceChildren(...(curves.length ? curves : [element("div", "This method does not iterate.")]));
  for (const canvas of document.querySelectorAll("canvas")) {
    const name = canvas.dataset.picture;
    const picture = slice.pictures[name];
    const values = await (picture.values ??= unpack(picture));
    if (slice !== report.slices[slider.value]) return;
    const [kind] = name.split(" "); // Without the plane.
    const [low, high] = rangeOf(kind, picture);
    paint(canvas, picture, values, low, high, !WINDOWED.includes(kind) && low < 0 && low === -high);
    const from = Math.abs(low) < 1e-4 * (high - low) ? 0 : low;
    document.querySelector(`[data-range="${name}"]`).textContent = `${short(from)} to ${short(high)}`;
  }
}

function setWindow(middle, span) {
  level.value = middle;
  width.value = span;
  return show();
}

function resetWindow() {
  const [low, high] = [Math.min(...windows), Math.max(...windows)];
  return setWindow((low + high) / 2, high - low);
}

const reach = report.hounsfield ? [...windows, -1000, 1500] : windows;
[level.min, level.max] = [Math.min(...reach), Math.max(...reach)];
width.max = 2 * (level.max - level.min) || 1;
width.min = width.max / 500;
slider.value = Math.floor(report.slices.length / 2);
slider.disabled = report.slices.length === 1;
byId("controls").addEventListener("input", show);
byId("reset").addEventListener("click", resetWindow);
for (const button of document.querySelectorAll("[data-window]")) {
  button.addEventListener("click", () => setWindow(...button.dataset.window.split(",")));
}
resetWindow();
