// The values along a line through the image, with their interval as a band.
function drawProfile() {
  const { maps, line: [from, to] } = state;
  const plot = find("#profile");
  const length = Math.hypot(to.x - from.x, to.y - from.y);
  const count = Math.max(1, Math.round(length));
  const places = Array.from({ length: count + 1 }, (_, n) => ({
    x: from.x + ((to.x - from.x) * n) / count,
    y: from.y + ((to.y - from.y) * n) / count,
  }));
  const along = (grid) => grid && places.map((place) => grid.at(place));
  const [mean, target, sample] = [maps.reconstruction, maps.target, maps.samples[state.sample]].map(along);
  const [lower, upper] = [-1, 1].map((sign) => mean.map((value, n) => value + sign * halfWidth(places[n])));
  const [low, high] = [Math.min(...lower, ...(target ?? [])), Math.max(...upper, ...(target ?? []))];

  const [left, right, top, bottom] = [62, plot.clientWidth - 8, 8, plot.clientHeight - 20];
  const x = (n) => left + ((right - left) * n) / count;
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);
  const points = (values) => values.map((value, n) => `${x(n).toFixed(1)},${y(value).toFixed(1)}`);
  const draw = (tag, attributes, textContent = "") => {
    const shape = plot.appendChild(document.createElementNS(plot.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = textContent;
  };

  plot.replaceChildren();
  for (const [share, anchor] of [[0, "start"], [0.5, "middle"], [1, "end"]]) {
    const value = low + share * (high - low);
    draw("path", { d: `M${left} ${y(value)}H${right}`, stroke: "#e3e7eb" });
    draw("text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, figures(value, (high - low) / 100));
    draw("text", { x: x(share * count), y: bottom + 15, "text-anchor": anchor }, Math.round(share * length) + (share === 1 ? " pixels" : ""));
  }
  draw("polygon", { id: "band", points: [...points(upper), ...points(lower).reverse()].join(" "), fill: "#a9cbf2" });
  for (const [id, values, stroke] of [["target", target, "#111"], ["sample", sample, "#d9660b"], ["mean", mean, "#1c63b7"]]) {
    if (values) draw("polyline", { id: `line-${id}`, points: points(values).join(" "), fill: "none", stroke, "stroke-width": id === "mean" ? 1.5 : 1 });
  }
  const name = (place) => `row ${Math.floor(place.y)}, column ${Math.floor(place.x)}`;
  find("#legend").textContent = `From ${name(from)} to ${name(to)}. Blue: the mean and its ${intervalName()}.`
    + (target ? " Black: the target." : "") + (sample ? " Orange: the sample." : "");
}
