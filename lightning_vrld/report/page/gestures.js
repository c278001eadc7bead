// What the mouse, the wheel and fingers do on a panel.
const MOST_ZOOM = 64;

function inImage({ x, y }) {
  const [height, width] = state.slice.shape;
  return { x: clamp(x, 0, width - 1e-3), y: clamp(y, 0, height - 1e-3) };
}

// Zooms about a place, which stays where it is on the screen.
function zoomBy(factor, about = state.centre) {
  const zoom = clamp(state.zoom * factor, 1, MOST_ZOOM);
  const moved = (axis) => about[axis] + ((state.centre[axis] - about[axis]) * state.zoom) / zoom;
  const centre = { x: moved("x"), y: moved("y") };
  state.zoom = zoom;
  panTo(centre);
}

function panTo({ x, y }) {
  const [height, width] = state.slice.shape;
  const within = (value, side) => clamp(value, side / 2 / state.zoom, side - side / 2 / state.zoom);
  state.centre = { x: within(x, width), y: within(y, height) };
}

function listen(panel) {
  const { canvas } = panel;
  const fingers = new Map();
  let start = null;
  let turned = 0;

  const drags = {
    pan: (right, down) => panTo({ x: state.centre.x - right / panel.scale, y: state.centre.y - down / panel.scale }),
    // Sideways widens the window, and down darkens.
    window(right, down) {
      const [low, high, top] = state.window;
      const [middle, half] = [(low + high) / 2 + ((high - low) * down) / 300, ((high - low) / 2) * Math.exp(right / 200)];
      state.window = panel.colourMap === "gray" ? [middle - half, middle + half, top] : [low, high, top * Math.exp((right + down) / 200)];
    },
    profile: (right, down, event) => (state.line = [start, inImage(panel.placeOf(event))]),
  };

  function pinch(event, last) {
    const other = [...fingers.values()].find((finger) => finger !== last);
    const apart = (finger) => Math.hypot(finger.clientX - other.clientX, finger.clientY - other.clientY) || 1;
    zoomBy(apart(event) / apart(last), panel.placeOf(other));
  }

  function point(event) {
    const place = panel.placeOf(event);
    const { x, y } = inImage(place);
    state.pointer = x === place.x && y === place.y ? place : null;
    redraw();
  }

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, event);
    start = inImage(panel.placeOf(event));
    point(event);
  };
  canvas.onpointermove = (event) => {
    const last = fingers.get(event.pointerId);
    if (last && fingers.size > 1) pinch(event, last);
    else if (last) drags[state.tool](event.clientX - last.clientX, event.clientY - last.clientY, event);
    if (last) fingers.set(event.pointerId, event);
    point(event);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => fingers.delete(event.pointerId);
  canvas.onpointerleave = (event) => {
    if (event.pointerType === "mouse") change({ pointer: null }); // A finger's value stays when it lifts.
  };
  canvas.addEventListener("wheel", (event) => {
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    const [zoom, next] = [state.zoom, state.number + Math.sign(pixels)];
    if (event.ctrlKey || event.metaKey || slices.length === 1) {
      zoomBy(Math.exp(-clamp(pixels, -50, 50) / 200), panel.placeOf(event));
      if (state.zoom !== zoom || event.ctrlKey) event.preventDefault();
    } else if (slices[next]) {
      event.preventDefault();
      if (Math.abs((turned += pixels)) < 40) return; // A touchpad sends many small turns.
      turned = 0;
      show(next);
    }
    point(event);
  }, { passive: false });
}
