// The table of slices, which sorts by any column.
const columns = Object.entries({
  name: ["Name"],
  slice: ["Slice", 0],
  ...(slices.some((slice) => slice.row.label) ? { label: ["Label"] } : {}),
  ...measures,
  flags: ["Flags"],
});

function sort(key, heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const order = (a, b) => (a == null) - (b == null) || sign * ((a > b) - (a < b));
  for (const slice of [...slices].sort((a, b) => order(a.row[key], b.row[key]))) find("tbody").append(slice.line);
}

function fillTable() {
  for (const [key, [title]] of columns) {
    const heading = add(find("thead tr"), "th");
    add(heading, "button", title).onclick = () => sort(key, heading);
  }
  slices.forEach((slice, number) => {
    const onclick = () => show(number).then(() => find("#viewer").scrollIntoView());
    const onkeydown = (event) => event.key === "Enter" && onclick();
    slice.line = add(find("tbody"), "tr", "", { tabIndex: 0, onclick, onkeydown });
    for (const [key, [title, decimals]] of columns) {
      const value = slice.row[key];
      add(slice.line, "td", typeof value === "number" ? value.toFixed(decimals) : value ?? "").dataset.heading = title;
    }
  });
}
