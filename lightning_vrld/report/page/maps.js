// Undoes `packing.py`. A map is a small grid of values, read in the whole image's pixels.
class Grid {
  constructor(values, width, merged) {
    Object.assign(this, { values, width, merged, height: values.length / width });
  }

  at({ x, y }) {
    const column = clamp(Math.floor(x / this.merged), 0, this.width - 1);
    return this.values[clamp(Math.floor(y / this.merged), 0, this.height - 1) * this.width + column];
  }

  combined(other, rule) {
    const { width, merged } = this;
    const place = (n) => ({ x: (n % width) * merged, y: Math.floor(n / width) * merged });
    return new Grid(this.values.map((value, n) => rule(value, other.at(place(n)))), width, merged);
  }
}

async function unpack(bytes, { low, step, merged }, columns) {
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = Math.ceil(columns / merged);
  const values = new Float64Array(planes.length / 2);
  const above = new Uint16Array(width);
  for (let n = 0, along = 0; n < values.length; n++) {
    const folded = planes[n] | (planes[values.length + n] << 8);
    along = (n % width ? along : 0) + ((folded >> 1) ^ -(folded & 1));
    above[n % width] += along;
    values[n] = low + step * above[n % width];
  }
  return new Grid(values, width, merged);
}

async function mapsOf(number) {
  const { layout, shape, samples } = slices[number];
  const text = atob(find(`#maps-${number}`).textContent);
  const bytes = new Uint8Array(text.length).map((_, n) => text.charCodeAt(n));
  const maps = {};
  let start = 0;
  for (const [name, stored] of Object.entries(layout)) {
    maps[name] = await unpack(bytes.subarray(start, (start += stored.bytes)), stored, shape[1]);
  }
  const mean = maps.reconstruction;
  if (maps.target) maps.error = mean.combined(maps.target, (a, b) => Math.abs(a - b));
  maps.samples = Array.from({ length: samples }, (_, n) => {
    const own = maps[`sample ${n}`];
    return mean.combined(own ?? maps["sample 0"], (a, b) => (own ? a + b : a - b));
  });
  return maps;
}

// Half the width of the interval at a place: the calibrated one, or else a Gaussian's 90%.
const halfWidth = (place) => state.maps.interval?.at(place) ?? 1.645 * state.maps.std.at(place);
const intervalName = () => (state.maps.interval ? "calibrated interval" : "90% interval");
