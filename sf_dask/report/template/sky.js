// Draws HEALPix maps on the canvas, in equal-area views with l growing to the left. Angles are in degrees.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const canvas = element("sky");
const { width, height } = canvas;
const { PI, abs, asin, atan2, floor, hypot, max, min, sqrt } = Math;
const DEG = PI / 180;
const sin = (angle) => Math.sin(angle * DEG);
const cos = (angle) => Math.cos(angle * DEG);
const wrap = (l) => ((l % 360) + 360) % 360;
const colours = data.colours.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));

// A view has `scale` in pixels a degree, `point` from (l, b) to the canvas, and `angles` back: null off the sky.
const wholeSky = {
  scale: (height - 4) / 180,
  point(l, b) {
    let theta = b * DEG;
    for (let i = 0; i < 12 && abs(b) < 89.99; i++) {
      theta -= (2 * theta + Math.sin(2 * theta) - PI * sin(b)) / (2 + 2 * Math.cos(2 * theta));
    }
    const x = (180 - wrap(l + 180)) * Math.cos(theta);
    return [width / 2 + this.scale * x, height / 2 - this.scale * 90 * Math.sin(theta)];
  },
  angles(column, row) {
    const [x, y] = [(column - width / 2) / this.scale, (height / 2 - row) / this.scale / 90];
    if (hypot(x / 180, y) >= 1) return null;
    const theta = asin(y);
    return [wrap(-x / Math.cos(theta)), asin((2 * theta + Math.sin(2 * theta)) / PI) / DEG];
  },
};

function fieldAt(l0, b0, scale) {
  const [sin0, cos0] = [sin(b0), cos(b0)];
  return {
    scale,
    centre: [l0, b0],
    point(l, b) {
      const stretch = (scale / DEG) * sqrt(2 / max(1 + sin0 * sin(b) + cos0 * cos(b) * cos(l - l0), 1e-9));
      const north = cos0 * sin(b) - sin0 * cos(b) * cos(l - l0);
      return [width / 2 - stretch * cos(b) * sin(l - l0), height / 2 - stretch * north];
    },
    angles(column, row) {
      const [x, y] = [((width / 2 - column) * DEG) / scale, ((height / 2 - row) * DEG) / scale];
      const squared = x * x + y * y;
      if (squared >= 4) return null;
      const [towards, shrink] = [1 - squared / 2, sqrt(1 - squared / 4)];
      const [ahead, up] = [towards * cos0 - shrink * y * sin0, towards * sin0 + shrink * y * cos0];
      return [wrap(l0 + atan2(shrink * x, ahead) / DEG), atan2(up, hypot(shrink * x, ahead)) / DEG];
    },
  };
}

const fitted = ([l, b, halfWidth, halfHeight]) => fieldAt(l, b, min(width / halfWidth, height / halfHeight) / 2.1);

// The NESTED cell of a direction (Gorski et al. 2005, section 4.1).
function cellOf(level, l, b) {
  const n = 2 ** level;
  const [z, t] = [sin(b), l / 90];
  let face, x, y;
  if (abs(z) <= 2 / 3) {
    const [rising, falling] = [floor(n * (0.5 + t - 0.75 * z)), floor(n * (0.5 + t + 0.75 * z))];
    const [p, m] = [rising >> level, falling >> level];
    face = p === m ? p | 4 : p < m ? p : m + 8;
    [x, y] = [falling & (n - 1), n - 1 - (rising & (n - 1))];
  } else {
    const [quarter, reach] = [floor(t), n * sqrt(3 * (1 - abs(z)))];
    const [p, m] = [min(floor((t - quarter) * reach), n - 1), min(floor((1 - t + quarter) * reach), n - 1)];
    [face, x, y] = z > 0 ? [quarter, n - 1 - m, n - 1 - p] : [quarter + 8, p, m];
  }
  let cell = face * n * n;
  for (let bit = 0; bit < level; bit++) cell += (((x >> bit) & 1) + 2 * ((y >> bit) & 1)) << (2 * bit);
  return cell;
}

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const parts = [];
  for (const reader = stream.getReader(); ; ) {
    const { value, done } = await reader.read();
    if (done) break;
    parts.push(value);
  }
  const codes = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((start, part) => (codes.set(part, start), start + part.length), 0);
  return codes;
}

const cellSize = (level) => 58.63 / 2 ** level;
let view = data.field ? fitted(data.field) : wholeSky;
let chosen; // a layer, and the codes of one of its maps
let shown; // those codes, at the level that is drawn
let picked; // the track that was asked for from its panels
let underPixels = {}; // the cell under each pixel, kept while only the SSP changes

// A cell smaller than a pixel could be skipped, peak and all. So merge cells, and keep the highest of each.
function resolved({ layer: { level }, codes }) {
  for (; level && cellSize(level) * view.scale < 1.5; level--) {
    const fine = codes;
    codes = new Uint8Array(fine.length / 4).map((_, i) => max(...fine.subarray(4 * i, 4 * i + 4)));
  }
  return { level, codes };
}

function colourOf(layer, code) {
  const share = ((code - 0.5) * layer.step - layer.low) / (layer.high - layer.low);
  return colours[min(max(floor(share * colours.length), 0), colours.length - 1)];
}

function drawCells(context) {
  if (underPixels.view !== view || underPixels.level !== shown.level) {
    const cells = new Int32Array(width * height).map((_, pixel) => {
      const angles = view.angles((pixel % width) + 0.5, floor(pixel / width) + 0.5);
      return angles ? cellOf(shown.level, angles[0], angles[1]) : -1;
    });
    underPixels = { view, level: shown.level, cells };
  }
  const palette = Array.from({ length: 256 }, (_, code) => (code ? colourOf(chosen.layer, code) : [255, 255, 255]));
  const words = new Uint32Array(Uint8Array.from(palette.flatMap((colour) => [...colour, 255])).buffer);
  const image = context.createImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  underPixels.cells.forEach((cell, pixel) => (pixels[pixel] = cell < 0 ? 0 : words[shown.codes[cell]]));
  context.putImageData(image, 0, 0);
}

const inside = ([x, y]) => x > 30 && x < width - 30 && y > 10 && y < height - 10;

function stroke(context, points, colour, lineWidth) {
  Object.assign(context, { strokeStyle: colour, lineWidth });
  context.beginPath();
  points.forEach(([x, y], i) => {
    const jumps = !i || hypot(x - points[i - 1][0], y - points[i - 1][1]) > width / 4; // over the edge of the sky
    context[jumps ? "moveTo" : "lineTo"](x, y);
  });
  context.stroke();
}

function write(context, text, [x, y], colour) {
  Object.assign(context, { font: "13px sans-serif", textAlign: "center", textBaseline: "middle", fillStyle: "#fff" });
  const half = context.measureText(text).width / 2 + 1;
  context.fillRect(x - half, y - 7, 2 * half, 13); // or a line behind the text reads as a minus sign
  context.fillStyle = colour;
  context.fillText(text, x, y);
}

function drawGrid(context) {
  const [l0, b0] = view.centre ?? [0, 0];
  const reachB = min(hypot(width, height) / 2 / view.scale, 180);
  const reachL = abs(b0) + reachB < 90 ? asin(sin(reachB) / cos(b0)) / DEG : 179.99;
  const stepFor = (least) => [0.1, 0.2, 0.5, 1, 2, 5, 10, 15].find((step) => step >= least) ?? 30;
  const along = (low, high, place) => Array.from({ length: 361 }, (_, i) => place(low + ((high - low) * i) / 360));
  const [south, north] = [max(b0 - reachB, -90), min(b0 + reachB, 90)];
  const [stepL, stepB] = [stepFor(reachL / 7), stepFor(reachB / 7)];
  const labels = [];
  for (let l = stepL * Math.ceil((l0 - reachL) / stepL); l <= l0 + reachL; l += stepL) {
    const points = along(south, north, (b) => view.point(l, b));
    stroke(context, points, "#0004", 0.7);
    const seen = points.filter(inside);
    const place = view === wholeSky ? view.point(l, 0) : b0 < 0 ? seen.at(-1) : seen[0]; // away from the pole
    labels.push([`l = ${+wrap(+l.toFixed(1)).toFixed(1)}°`, place]);
  }
  for (let b = stepB * Math.ceil(south / stepB); b <= north; b += stepB) {
    if (abs(b) > 89.99) continue;
    const points = along(l0 + reachL, l0 - reachL, (l) => view.point(l, b));
    stroke(context, points, "#0004", 0.7);
    labels.push([`b = ${+b.toFixed(1)}°`, points.filter(inside).sort((one, other) => one[0] - other[0])[0]]);
  }
  if (view === wholeSky) {
    for (const l of [179.99, 180.01]) stroke(context, along(-90, 90, (b) => view.point(l, b)), "#333", 1);
  }
  const taken = [];
  for (const [text, place] of labels) {
    if (!place || taken.some(([x, y]) => abs(x - place[0]) < 55 && abs(y - place[1]) < 14)) continue;
    write(context, text, place, "#333");
    taken.push(place);
  }
}

function drawTracks(context, tracks, colour, lineWidth) {
  for (const { stream, l, b } of tracks) {
    const points = l.map((each, i) => view.point(each, b[i]));
    stroke(context, points, colour, lineWidth);
    write(context, stream, [points[0][0], points[0][1] - 12], "#0060a0");
  }
}

function drawScale() {
  const { layer } = chosen;
  const context = element("bar").getContext("2d");
  context.reset();
  const [left, length] = [25, element("bar").width - 50];
  for (let x = 0; x < length; x++) {
    const value = layer.low + ((layer.high - layer.low) * x) / length;
    context.fillStyle = `rgb(${colourOf(layer, floor(value / layer.step) + 1)})`;
    context.fillRect(left + x, 0, 1, 14);
  }
  const span = layer.high - layer.low;
  const step = Math.ceil(span / 8);
  for (let value = layer.low; value <= layer.high; value += step) {
    const x = left + (length * (value - layer.low)) / span;
    write(context, `${value === layer.low ? "≤ " : value === layer.high ? "≥ " : ""}${value}`, [x, 27], "#333");
    context.fillRect(x - 0.5, 14, 1, 4);
  }
  const size = cellSize(shown.level).toPrecision(2);
  element("scale").textContent = `${layer.label}, in steps of ${layer.step}; the highest in cells of ${size}°`;
}

function draw() {
  const context = canvas.getContext("2d");
  shown = resolved(chosen);
  drawCells(context);
  drawGrid(context);
  if (element("tracks").checked) drawTracks(context, data.tracks, "#1e9be9", 1.5);
  if (picked) drawTracks(context, [picked], "#00c853", 3);
  drawScale();
  element("out").disabled = element("whole").disabled = view === wholeSky;
}

async function choose() {
  const ssp = element("ssp")?.value ?? "";
  const layer = ssp ? data.bySsp : data.overall;
  const codes = await inflate(layer.maps[Number(ssp)]);
  if (ssp !== (element("ssp")?.value ?? "")) return; // a later choice has overtaken this one
  chosen = { layer, codes };
  element("pointer").textContent = "";
  draw();
  canvas.dataset.ssp = ssp;
}

function look(at) {
  view = at;
  if (chosen) draw();
}

function anglesAt(event) {
  const box = canvas.getBoundingClientRect();
  return view.angles(((event.clientX - box.x) * width) / box.width, ((event.clientY - box.y) * height) / box.height);
}

function reading(l, b) {
  const { label, step } = chosen.layer;
  const code = shown.codes[cellOf(shown.level, l, b)];
  const [low, high] = [(code - 1) * step, code * step];
  const range = code === 1 ? `below ${high}` : code === 255 ? `over ${low}` : `${low} to ${high}`;
  return `l = ${l.toFixed(2)}°, b = ${b.toFixed(2)}°: ${code ? `${label} ${range}` : "nothing searched"}`;
}

canvas.addEventListener("mousemove", (event) => {
  const angles = shown && anglesAt(event);
  element("pointer").textContent = angles ? reading(...angles) : "";
});
canvas.addEventListener("click", (event) => {
  const angles = anglesAt(event);
  if (angles) look(fieldAt(...angles, min(2.5 * view.scale, 500)));
});
element("out").addEventListener("click", () => {
  look(view.scale > 4 * wholeSky.scale ? fieldAt(...view.centre, view.scale / 2.5) : wholeSky);
});
element("whole").addEventListener("click", () => look(wholeSky));
element("field").addEventListener("click", () => look(fitted(data.field)));
element("field").hidden = !data.field;
element("tracks").addEventListener("change", () => {
  picked = undefined;
  look(view);
});
element("ssp")?.addEventListener("change", choose);
for (const button of document.querySelectorAll("button[data-stream]")) {
  button.addEventListener("click", () => {
    picked = data.tracks.find(({ stream }) => stream === Number(button.dataset.stream));
    look(fitted(picked.view));
    element("significance").scrollIntoView();
  });
}
choose();
