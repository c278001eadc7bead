// The pictures. All share one zoom and centre, and those of a colour map share their window.
class Panel {
  constructor(name, colourMap) {
    Object.assign(this, { name, colourMap, picture: document.createElement("canvas") });
    this.figure = add(find("#panels"), "figure", "", { id: `panel-${name}` });
    this.caption = add(this.figure, "figcaption");
    this.canvas = add(this.figure, "canvas", "", { role: "img" });
    const scale = add(this.figure, "div", "", { className: "scale" });
    const [low, bar, high] = ["span", "i", "span"].map((tag) => add(scale, tag));
    const stops = colours[colourMap].filter((_, n) => n % 17 === 0).map((rgb) => `rgb(${rgb})`);
    bar.style.background = `linear-gradient(to right, ${stops})`;
    this.ends = [low, high];
    this.toggle = add(find("#shown"), "button");
  }

  get title() {
    return { target: "Target", baseline: state.slice.baseline, reconstruction: "Mean", error: "Error", std: "Error bar" }[this.name];
  }

  get isSample() {
    return this.name === "reconstruction" && state.sample >= 0;
  }

  get grid() {
    return this.isSample ? state.maps.samples[state.sample] : state.maps[this.name];
  }

  // Screen pixels to one of the image's.
  get scale() {
    const [height, width] = state.slice.shape;
    return state.zoom * Math.min(this.canvas.clientWidth / width, this.canvas.clientHeight / height);
  }

  placeOf({ clientX, clientY }) {
    const box = this.canvas.getBoundingClientRect();
    return {
      x: state.centre.x + (clientX - box.left - box.width / 2) / this.scale,
      y: state.centre.y + (clientY - box.top - box.height / 2) / this.scale,
    };
  }

  label() {
    this.toggle.hidden = !this.grid;
    this.figure.hidden = !this.grid || state.hidden.has(this.name);
    this.toggle.textContent = this.title;
    this.toggle.ariaPressed = !this.figure.hidden;
    this.canvas.ariaLabel = this.caption.textContent = this.isSample ? `Sample ${state.sample + 1}` : this.title;
  }

  paint() {
    const { grid, picture } = this;
    const [low, high] = this.colourMap === "gray" ? state.window : [0, state.window[2]];
    if (grid === this.painted?.grid && low === this.painted.low && high === this.painted.high) return;
    this.painted = { grid, low, high };
    const image = new ImageData(grid.width, grid.height);
    const palette = new Uint32Array(Uint8Array.from(colours[this.colourMap].flatMap((rgb) => [...rgb, 255])).buffer);
    const pixels = new Uint32Array(image.data.buffer);
    const gain = 256 / (high - low || 1);
    grid.values.forEach((value, n) => (pixels[n] = palette[clamp(Math.floor((value - low) * gain), 0, 255)]));
    Object.assign(picture, { width: grid.width, height: grid.height }).getContext("2d").putImageData(image, 0, 0);
    [low, high].forEach((value, n) => (this.ends[n].textContent = figures(value, Math.abs(high - low) / 200)));
  }

  draw() {
    if (this.figure.hidden) return;
    this.paint();
    const { canvas, grid, scale } = this;
    const sharp = window.devicePixelRatio;
    [canvas.width, canvas.height] = [canvas.clientWidth * sharp, canvas.clientHeight * sharp];
    const pen = canvas.getContext("2d");
    pen.translate(canvas.width / 2, canvas.height / 2);
    pen.scale(scale * sharp, scale * sharp);
    pen.translate(-state.centre.x, -state.centre.y);
    pen.imageSmoothingEnabled = scale < 4; // Close up, pixels show as what they are.
    pen.drawImage(this.picture, 0, 0, grid.width * grid.merged, grid.height * grid.merged);
    pen.lineWidth = 1 / scale;
    const [from, to] = state.line;
    pen.strokeStyle = state.tool === "profile" ? "#3fd2ff" : "#3fd2ff70";
    pen.stroke(new Path2D(`M${from.x} ${from.y}L${to.x} ${to.y}`));
    pen.strokeRect(from.x - 2 / scale, from.y - 2 / scale, 4 / scale, 4 / scale);
    if (state.pointer) {
      const reach = Math.max(0.5, 4 / scale);
      pen.strokeStyle = "#7dff6b";
      pen.strokeRect(Math.floor(state.pointer.x) + 0.5 - reach, Math.floor(state.pointer.y) + 0.5 - reach, 2 * reach, 2 * reach);
    }
  }
}

const panels = [
  ...["target", "baseline", "reconstruction"].map((name) => new Panel(name, "gray")),
  ...["error", "std"].map((name) => new Panel(name, "magma")),
];

function drawPanels() {
  for (const panel of panels) panel.label();
  const [height, width] = state.slice.shape;
  const { style } = find("#panels");
  style.setProperty("--columns", panels.filter((panel) => !panel.figure.hidden).length);
  style.setProperty("--aspect", clamp(width / height, 0.75, 2));
  // A finger scrolls the page for as long as dragging has nothing to do.
  style.setProperty("--touch", state.tool === "pan" && state.zoom === 1 ? "pan-y" : "none");
  for (const panel of panels) panel.draw();
}

function drawReadout() {
  const { pointer, maps, slice } = state;
  let text = "Point at a pixel for its value and error bar.";
  if (pointer) {
    const [mean, std, half] = [maps.reconstruction.at(pointer), maps.std.at(pointer), halfWidth(pointer)];
    const step = slice.layout.reconstruction.step;
    const write = (value) => figures(value, Math.max(step, std / 20));
    text = `Row ${Math.floor(pointer.y)}, column ${Math.floor(pointer.x)}: ${write(mean)}`;
    if (std) text += ` ± ${figures(std, std / 20)}, ${intervalName()} ${write(mean - half)} to ${write(mean + half)}`;
    if (state.sample >= 0) text += `; sample ${write(maps.samples[state.sample].at(pointer))}`;
    if (maps.target) text += `; target ${write(maps.target.at(pointer))}`;
  }
  find("#readout").textContent = text;
}
