const find = (selector) => document.querySelector(selector);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Text only ever enters the page as textContent, so no file name can become markup.
function add(parent, tag, textContent = "", properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent }, properties));
}

// Writes a value to about the given precision, or else to four figures.
function figures(value, precision = 0) {
  if (Math.abs(value) <= precision / 2) return "0";
  const wanted = precision ? Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(precision)) + 1 : 4;
  const rounded = Number(value.toPrecision(clamp(wanted, 1, 7)));
  return Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e7 ? rounded.toExponential() : String(rounded);
}

// All that the user can change. Places are in the image's pixels, from its top left corner.
const state = {
  number: 0,
  slice: null, // The one on show, and its unpacked maps.
  maps: null,
  sample: -1, // The mean.
  hidden: new Set(),
  tool: "pan",
  zoom: 1,
  centre: null,
  window: null, // Black, white, and the top of the error bar's scale.
  line: null,
  pointer: null,
};
