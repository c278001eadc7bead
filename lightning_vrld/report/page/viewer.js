// Shows a slice, and wires the controls to the state.
const windowInputs = ["#low", "#high", "#top"].map(find);
const flick = { timer: null };
let isDue = false;

// However many events arrive, the page is drawn once a frame. It is busy until that is done.
function redraw() {
  find("#viewer").ariaBusy = true;
  if (isDue || !state.slice) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    for (const draw of [drawControls, drawPanels, drawReadout, drawProfile]) draw();
    find("#viewer").ariaBusy = state.slice !== slices[state.number];
  });
}

function change(parts) {
  Object.assign(state, parts);
  redraw();
}

function drawControls() {
  for (const button of find("#tools").children) button.ariaPressed = button.value === state.tool;
  for (const button of find("#samples").children) {
    button.ariaPressed = button.value === "flick" ? Boolean(flick.timer) : Number(button.value) === state.sample;
  }
  windowInputs.forEach((input, n) => {
    if (input !== document.activeElement) input.value = figures(state.window[n], (n < 2 ? Math.abs(state.window[1] - state.window[0]) : state.window[2]) / 500);
  });
}

// A file's slices share one window, so that scrolling through them does not flicker.
function wholeView({ shape: [height, width], row }) {
  const windows = slices.filter((slice) => slice.row.name === row.name).map((slice) => slice.window);
  const window = windows.reduce((a, b) => [Math.min(a[0], b[0]), Math.max(a[1], b[1]), Math.max(a[2], b[2])]);
  const line = [0.5, width - 0.5].map((x) => ({ x, y: Math.floor(height / 2) + 0.5 }));
  return { zoom: 1, centre: { x: width / 2, y: height / 2 }, window, line };
}

function nextSample() {
  if (state.slice.samples) change({ sample: (state.sample + 1) % state.slice.samples });
}

function chooseSample(value) {
  const starts = value === "flick" && !flick.timer;
  clearInterval(flick.timer);
  flick.timer = starts ? setInterval(nextSample, 400) : null;
  if (starts) nextSample();
  else change({ sample: value === "flick" ? -1 : Number(value) });
}

function describe({ row, layout, samples }) {
  find("#title").textContent = `${row.name}, slice ${row.slice}${row.label ? ` (${row.label})` : ""}`;
  const ratio = row.holdout_ratio;
  const checked = ratio < 1 ? `widened the error bar ${(1 / ratio).toFixed(2)} times` : "left the error bar as it was";
  find("#notes").textContent = [
    `This slice ${row.flags ? `is flagged ${row.flags.replaceAll(" ", ", ")}` : "has no flag"}.`,
    row.left_out && `The check on ${row.left_out} ${checked}.`,
    row.assumed && `Assumed: ${row.assumed}.`,
  ].filter(Boolean).join(" ");
  const [sharp, soft] = [layout.reconstruction.merged, layout.std.merged];
  const others = "the baseline, the error bar and the samples' differences";
  const merges = [
    sharp > 1 && `each pixel is the mean of ${sharp} by ${sharp}`,
    soft > sharp && `${soft} by ${soft} pixels are merged in ${others}`,
  ].filter(Boolean).join(", and ");
  find("#coarse").textContent = merges && `To keep this page small, ${merges}. The HDF5 files hold every pixel.`;
  const choices = [[-1, "Mean"], ...Array.from({ length: samples }, (_, n) => [n, n ? n + 1 : "Sample 1"]), ["flick", "Flick"]];
  find("#samples").hidden = !samples;
  find("#samples").replaceChildren();
  for (const [value, title] of choices) add(find("#samples"), "button", title, { value, onclick: () => chooseSample(value) });
}

async function show(number) {
  if (!slices[number]) return;
  find("#slice").value = state.number = number;
  find("#viewer").ariaBusy = true;
  const [slice, maps] = [slices[number], await mapsOf(number)];
  if (number !== state.number) return; // The user has moved on.
  const view = wholeView(slice);
  // Zoom and line outlast a change of file, and the window lasts within one.
  if (String(slice.shape) !== String(state.slice?.shape)) Object.assign(state, view, { pointer: null });
  else if (slice.row.name !== state.slice.row.name) state.window = view.window;
  state.slice?.line.classList.remove("chosen");
  slice.line.classList.add("chosen");
  describe(slice);
  change({ slice, maps, sample: state.sample < slice.samples ? state.sample : -1 });
}

function wire() {
  for (const panel of panels) {
    listen(panel);
    panel.toggle.onclick = () => {
      const isLast = panels.every((other) => other === panel || other.figure.hidden);
      if (!state.hidden.delete(panel.name) && !isLast) state.hidden.add(panel.name);
      redraw();
    };
  }
  for (const button of find("#tools").children) button.onclick = () => change({ tool: button.value });
  for (const [id, factor] of [["#zoom-in", 1.5], ["#zoom-out", 1 / 1.5]]) {
    find(id).onclick = () => {
      zoomBy(factor);
      redraw();
    };
  }
  find("#reset").onclick = () => change(wholeView(state.slice));
  windowInputs.forEach((input, n) => {
    input.oninput = () => Number.isFinite(input.valueAsNumber) && change({ window: state.window.with(n, input.valueAsNumber) });
  });
  for (const link of document.querySelectorAll("[data-flag]")) {
    const numbers = [...slices.keys()].filter((n) => slices[n].row.flags.split(" ").includes(link.dataset.flag));
    link.onclick = () => show(numbers.find((n) => n > state.number) ?? numbers[0]);
  }
  find("#slice").oninput = (event) => show(event.target.valueAsNumber);
  document.onkeydown = ({ key, target, ctrlKey, metaKey, altKey }) => {
    if (ctrlKey || metaKey || altKey || target.type === "number") return;
    if (key === "s" || key === "S") nextSample();
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step && target.type !== "range") show(state.number + step);
  };
  window.onresize = redraw;
}

fillTable();
show(0).then(wire);
