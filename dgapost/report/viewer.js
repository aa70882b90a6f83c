// Draws the pictures of packing.py anew at any zoom. Without scripts the page shows their PNG files.
// Users' names reach the page only through textContent.
"use strict";

const FONT = "12px system-ui, sans-serif", LINE = 16, INK = "#1c2330";
const PADDING = 21, MOST_ZOOM = 1e5, CROWD = 40;
const data = JSON.parse(document.getElementById("pictures").textContent);

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Float32Array(await new Response(stream).arrayBuffer());
}

function add(parent, tag, attributes = {}, text = "") {
  const drawn = tag === "svg" || parent instanceof SVGElement;
  const child = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

// Writes a coordinate down to the digit of some step.
function written(value, step) {
  if (Math.abs(value) < step / 2) return "0";
  const [place, leading] = [step, Math.abs(value)].map(x => Math.floor(Math.log10(x) + 1e-9));
  if (leading >= -4 && leading < 7) return value.toFixed(clamp(-place, 0, 20));
  return value.toExponential(clamp(leading - place, 0, 20));
}

function ticks(low, high, most) {
  const rough = 2.5 * (high - low) / Math.max(most, 4), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([5, 2].find(factor => factor * power <= rough) ?? 1), found = [];
  for (let n = 0, first = Math.ceil(low / step); n < 50 && (first + n) * step <= high; n++) {
    found.push([(first + n) * step, written((first + n) * step, step)]);
  }
  return found;
}

// Returns the number of each pixel's colour, or -1. A point lies at pixel offset + scale * point.
function rasterise(corners, values, colours, width, height, scale, offset) {
  const numbers = new Int32Array(width * height).fill(-1), flat = values.length * 6 === corners.length;
  const x = [0, 0, 0], y = [0, 0, 0], v = [0, 0, 0];
  for (let t = 0; 6 * t < corners.length; t++) {
    for (let k = 0; k < 3; k++) {
      x[k] = offset[0] + scale[0] * corners[6 * t + 2 * k];
      y[k] = offset[1] + scale[1] * corners[6 * t + 2 * k + 1];
      v[k] = values[flat ? t : 3 * t + k];
    }
    let a = 0, b = 1, c = 2;
    if (y[a] > y[b]) [a, b] = [b, a];
    if (y[b] > y[c]) [b, c] = [c, b];
    if (y[a] > y[b]) [a, b] = [b, a];
    for (let row = Math.max(Math.ceil(y[a] - 0.5), 0); row < height && row + 0.5 < y[c]; row++) {
      const upper = row + 0.5 < y[b], p = upper ? a : b, q = upper ? b : c;
      const s = (row + 0.5 - y[a]) / (y[c] - y[a]), r = (row + 0.5 - y[p]) / (y[q] - y[p]);
      const x0 = x[a] + s * (x[c] - x[a]), x1 = x[p] + r * (x[q] - x[p]), v0 = v[a] + s * (v[c] - v[a]);
      const slope = (v[p] + r * (v[q] - v[p]) - v0) / (x1 - x0), end = Math.min(Math.max(x0, x1) - 0.5, width);
      for (let column = Math.max(Math.ceil(Math.min(x0, x1) - 0.5), 0); column < end; column++) {
        numbers[row * width + column] = clamp(v0 + slope * (column + 0.5 - x0), 0, colours - 1);
      }
    }
  }
  // Round-off leaves pinholes where neighbours are cut into unequal parts.
  for (let at = width; at < numbers.length - width; at++) {
    if (numbers[at] < 0 && numbers[at - width] >= 0 && numbers[at + width] >= 0) numbers[at] = numbers[at - width];
  }
  return numbers;
}

class Viewer {
  constructor(figure, picture, arrays, image) {
    Object.assign(this, { figure, picture, arrays, image, zoom: 1, centre: [0.5, 0.5], stretched: true });
    this.stage = figure.querySelector(".stage");
    this.stage.replaceChildren();
    this.canvas = add(this.stage, "canvas", { role: "img", "aria-label": figure.querySelector("figcaption").textContent });
    this.overlay = add(this.stage, "svg");
    this.pen = this.canvas.getContext("2d");
    this.zooms = [..."xy"].map(axis => picture.zoom.includes(axis));
    if (picture.zoom) this.listen();
    this.draw();
    new ResizeObserver(() => this.stage.clientWidth !== this.width && this.redraw()).observe(this.stage);
  }

  listen() {
    const { canvas } = this, tools = add(this.figure, "div", { class: "tools" });
    this.figure.prepend(tools);
    const button = (name, text, act) => {
      add(tools, "button", { type: "button", "aria-label": name, title: name }, text).onclick = event => {
        act(event.target);
        this.redraw();
      };
    };
    button("Zoom in", "+", () => this.magnify(2));
    button("Zoom out", "−", () => this.magnify(0.5));
    button("Show all", "All", () => this.magnify(0));
    if (this.picture.stretch !== 1) {
      button("True scale", "True scale", self => self.setAttribute("aria-pressed", !(this.stretched = !this.stretched)));
    }
    this.readout = add(tools, "span");
    canvas.className = "movable";
    canvas.addEventListener("wheel", event => {
      if (event.deltaY >= 0 && this.zoom === 1) return;  // The page scrolls on.
      event.preventDefault();
      this.magnify(2 ** clamp(-event.deltaY / (event.deltaMode ? 6 : 240), -1, 1), [event.offsetX, event.offsetY]);
      this.redraw();
    }, { passive: false });
    let held = null;
    canvas.onpointerdown = event => {
      held = [event.clientX, event.clientY];
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointerup = canvas.onpointercancel = () => { held = null; };
    canvas.onpointerleave = () => { this.readout.textContent = ""; };
    canvas.onpointermove = event => {
      if (!held) return this.tell([event.offsetX, event.offsetY]);
      const now = [event.clientX, event.clientY];
      this.centre = this.centre.map((at, k) => at - (now[k] - held[k]) / this.scale[k]);
      held = now;
      this.redraw();
    };
  }

  // Zooms so that the point at a pixel stays there.
  magnify(factor, pixel = this.size.map(side => side / 2)) {
    const zoom = clamp(this.zoom * factor, 1, MOST_ZOOM), shift = 1 - this.zoom / zoom;
    this.centre = this.centre.map((at, k) => at + shift * (pixel[k] - this.size[k] / 2) / this.scale[k]);
    this.zoom = zoom;
  }

  redraw() {
    this.fit();
    this.waiting ||= requestAnimationFrame(() => { this.waiting = 0; this.draw(); });
  }

  // Sets the frame's corner and size, and the scale and offset of points within it.
  fit() {
    const { x, y, bar, zoom, shape, stretch } = this.picture;
    this.width = this.stage.clientWidth;
    this.corner = [y.label ? 64 : 4, y.label || bar ? 22 : 4];
    const width = Math.max(this.width - this.corner[0] - (bar ? 86 : 12), 60);
    const height = Math.round(clamp(width * shape + 2 * PADDING, bar ? 220 : 120, 480));
    this.size = [width, height];
    let whole = this.size;
    if (zoom === "xy") {
      const ratio = this.stretched ? shape : shape / stretch;
      const across = Math.min(width - 2 * PADDING, (height - 2 * PADDING) / ratio);
      whole = [across, across * ratio];
    }
    this.scale = whole.map((side, k) => side * (this.zooms[k] ? this.zoom : 1));
    this.centre = this.centre.map((at, k) => {
      const free = this.zooms[k] ? Math.min(0.5, (this.zoom - 1) / 2) : 0;
      return clamp(at, 0.5 - free, 0.5 + free);
    });
    this.offset = this.size.map((side, k) => side / 2 - this.centre[k] * this.scale[k]);
    this.height = this.corner[1] + height + (x.label ? 40 : 4);
  }

  // Returns the coordinate along axis k at a pixel of the frame, and the reverse.
  coordinate(k, pixel) {
    const { low, high } = this.picture["xy"[k]], share = (pixel - this.offset[k]) / this.scale[k];
    return low + (k ? 1 - share : share) * (high - low);
  }

  pixel(k, coordinate) {
    const { low, high } = this.picture["xy"[k]], share = (coordinate - low) / (high - low);
    return this.offset[k] + this.scale[k] * (k ? 1 - share : share);
  }

  // Returns the row of pixels at which a chart's curve crosses a column, or null in a gap.
  curveAt(column) {
    const ends = this.arrays[this.picture.lines[0][0]], at = (column - this.offset[0]) / this.scale[0];
    for (let n = 0; n < ends.length; n += 4) {
      const share = (at - ends[n]) / (ends[n + 2] - ends[n]);
      if (share >= 0 && share <= 1) return this.offset[1] + this.scale[1] * (ends[n + 1] + share * (ends[n + 3] - ends[n + 1]));
    }
    return null;
  }

  tell(pixel) {
    const { x, y, bar, names, zoom } = this.picture, words = [];
    [x, y].forEach((axis, k) => {
      if (!axis.label || axis.ticks) return;
      // In a chart over x, the upright axis is a value, which the mouse's height does not tell.
      const place = k && zoom === "x" ? this.curveAt(pixel[0]) : pixel[k];
      if (place === null) return;
      const step = Math.abs(axis.high - axis.low) / this.scale[k];
      words.push(`${axis.label.split(",")[0]} = ${written(this.coordinate(k, place), step)}`);
    });
    const [column, row] = pixel.map(at => Math.floor(at * this.density));
    const number = this.numbers?.[row * this.canvas.width + column] ?? -1;
    if (number >= 0) {
      const between = bar && [bar.levels[number - 1], bar.label, bar.levels[number]];
      words.push(bar ? between.filter(Boolean).join(" < ") : names[number]);
    }
    this.readout.textContent = words.join(", ");
  }

  draw() {
    this.fit();
    const { canvas, corner, size } = this;
    this.density = Math.max(devicePixelRatio, 1.5);
    this.stage.style.height = `${this.height}px`;
    [canvas.width, canvas.height] = size.map(side => Math.round(side * this.density));
    const box = { left: corner[0], top: corner[1], width: size[0], height: size[1] };
    for (const [name, value] of Object.entries(box)) canvas.style[name] = `${value}px`;
    canvas.style.touchAction = this.zoom > 1 ? "none" : "auto";
    this.overlay.replaceChildren();
    this.taken = [];
    this.drawAreas();
    this.pen.setTransform(canvas.width / size[0], 0, 0, canvas.height / size[1], 0, 0);
    this.pen.font = FONT;
    this.drawAxes();
    this.drawLines();
    this.drawBar();
    this.drawMarks();
    this.figure.dataset.zoom = this.zoom;
  }

  drawAreas() {
    const { fill, palette } = this.picture, { width, height } = this.canvas;
    const dense = pair => [pair[0] * width / this.size[0], pair[1] * height / this.size[1]];
    const scale = dense(this.scale), offset = dense(this.offset);
    if (this.image) {
      this.pen.imageSmoothingQuality = "high";
      this.pen.drawImage(this.image, ...offset, ...scale);
    }
    if (!fill) return;
    this.numbers = rasterise(...fill.map(at => this.arrays[at]), palette.length, width, height, scale, offset);
    const bytes = palette.flatMap(colour => [...[1, 3, 5].map(at => parseInt(colour.slice(at, at + 2), 16)), 255]);
    const colours = new Uint32Array(Uint8Array.from(bytes).buffer), image = new ImageData(width, height);
    const pixels = new Uint32Array(image.data.buffer), { numbers } = this;
    for (let at = 0; at < pixels.length; at++) if (numbers[at] >= 0) pixels[at] = colours[numbers[at]];
    this.pen.putImageData(image, 0, 0);
  }

  drawLines() {
    const { pen, scale, offset, size } = this;
    for (const [array, colour, width] of this.picture.lines) {
      const ends = this.arrays[array];
      Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: width > 1 ? "round" : "butt" });
      pen.beginPath();
      for (let at = 0, count = 0; at < ends.length; at += 4) {
        const x0 = offset[0] + scale[0] * ends[at], y0 = offset[1] + scale[1] * ends[at + 1];
        const x1 = offset[0] + scale[0] * ends[at + 2], y1 = offset[1] + scale[1] * ends[at + 3];
        if (Math.max(x0, x1) < -4 || Math.min(x0, x1) > size[0] + 4) continue;
        if (Math.max(y0, y1) < -4 || Math.min(y0, y1) > size[1] + 4) continue;
        pen.moveTo(x0, y0);
        pen.lineTo(x1 + 0.01, y1);  // A dot needs some length.
        if (++count % 500 === 0) {  // Browsers are slow to stroke one long path.
          pen.stroke();
          pen.beginPath();
        }
      }
      pen.stroke();
    }
  }

  // Writes on one side of a pixel of the frame, if there is room. A label stays within the frame.
  write(text, x, y, side, kind = "", gap = 0) {
    const width = this.pen.measureText(text).width + 6;
    const left = x + (side[0] - 1) * width / 2, top = y + (side[1] - 1) * LINE / 2;
    const right = left + width, bottom = top + LINE, [x0, y0] = this.corner;
    const room = kind === "label" ? [0, 0, ...this.size] : [-x0, -y0, this.width - x0, this.height - y0];
    if (left < room[0] || top < room[1] || right > room[2] || bottom > room[3]) return false;
    if (this.taken.some(([l, t, r, b]) => left < r + gap && l < right + gap && top < b + gap && t < bottom + gap)) return false;
    this.taken.push([left, top, right, bottom]);
    add(this.overlay, "text", { x: x0 + left + 3, y: y0 + top + 12, class: kind }, text);
    return true;
  }

  polygon(points, fill, stroke) {
    const listed = points.map(point => point.map((at, k) => at + this.corner[k])).join(" ");
    add(this.overlay, "polygon", { points: listed, fill, stroke });
  }

  drawAxes() {
    const { x, y, stretch, zoom, fill } = this.picture, [width, height] = this.size;
    const factor = k => {
      const times = k ? stretch : 1 / stretch;
      return this.stretched && times > 1 ? `, stretched ${+times.toPrecision(6)} times` : "";
    };
    if (x.label) this.write(x.label + factor(0), width / 2, height + 22, [0, 1]);
    if (y.label) this.write(y.label + factor(1), -24, -6, [1, -1]);
    if (x.label) this.polygon([[0, 0], [width, 0], [width, height], [0, height]], "none", "#b5bac4");
    [x, y].forEach((axis, k) => {
      if (!axis.label) return;
      const ends = [0, this.size[k]].map(pixel => this.coordinate(k, pixel)).sort((a, b) => a - b);
      for (const [value, text] of axis.ticks ?? ticks(...ends, this.size[k] / (k ? 32 : 56))) {
        const at = this.pixel(k, value);
        this.polygon(k ? [[-4, at], [0, at]] : [[at, height], [at, height + 4]], "none", INK);
        this.write(text, ...(k ? [-4, at, [-1, 0]] : [at, height + 5, [0, 1]]), `tick ${"xy"[k]}`);
        if (zoom !== "xy" && !fill) {
          this.pen.fillStyle = "#e8eaee";
          this.pen.fillRect(...(k ? [0, at - 0.5, width, 1] : [at - 0.5, 0, 1, height]));
        }
      }
    });
  }

  drawBar() {
    const { bar, palette } = this.picture, left = this.size[0] + 10;
    if (!bar) return;
    const edge = number => this.size[1] * (1 - number / palette.length);
    this.write(bar.label, left - 3, -6, [1, -1]);
    palette.forEach((colour, n) => {
      this.polygon([[left, edge(n)], [left + 14, edge(n)], [left + 14, edge(n + 1)], [left, edge(n + 1)]], colour, "#4a5160");
    });
    bar.levels.forEach((text, n) => this.write(text, left + 15, edge(n + 1), [1, 0]));
  }

  drawMarks() {
    const marks = this.picture.marks
      .map(mark => ({ ...mark, at: mark.at.map((at, k) => this.offset[k] + this.scale[k] * at) }))
      .filter(({ at }) => at.every((pixel, k) => pixel >= 0 && pixel <= this.size[k]));
    const glyph = ({ at: [x, y], kind, hidden }) =>
      this.polygon(data.glyphs[kind].map(([a, b]) => [x + a, y + b]), ...(hidden ? ["#fff", INK] : [INK, "#fff"]));
    for (const mark of marks.filter(({ kind }) => !["name", "boundary", "text"].includes(kind))) {
      glyph(mark);
      this.taken.push([...mark.at.map(at => at - 4), ...mark.at.map(at => at + 4)]);
    }
    const gap = marks.filter(({ kind }) => kind === "name").length > CROWD ? 20 : 0;
    for (const mark of marks) {
      const { at: [x, y], kind, text, sides } = mark;
      const fits = ([a, b]) => this.write(text, x + 4 * a, y + 4 * b, [a, b], "label", kind === "name" ? gap : 0);
      if (sides.some(fits) && ["name", "boundary"].includes(kind)) glyph(mark);
    }
  }
}

(async () => {
  const arrays = await Promise.all(data.arrays.map(unpack));
  for (const [name, picture] of Object.entries(data.pictures)) {
    const image = picture.pixels && Object.assign(new Image(), { src: `data:image/png;base64,${picture.pixels}` });
    if (image) await new Promise(loaded => { image.onload = loaded; });
    new Viewer(document.getElementById(name), picture, arrays, image);
  }
  document.body.dataset.drawn = "yes";
})();
