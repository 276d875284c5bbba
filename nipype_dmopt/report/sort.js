// A click on a heading sorts its table by that column, largest first; another reverses it.
for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const falling = heading.ariaSort !== "descending", sign = falling ? -1 : 1;
    const rows = [...table.tBodies[0].rows].map(row => {
      const cell = row.cells[column], text = (cell.querySelector("summary") ?? cell).textContent;
      return {row, text, number: Number(text.replaceAll(",", ""))};
    });
    const byText = new Intl.Collator("en", {numeric: true}).compare;
    rows.sort((a, b) =>
      isNaN(a.number) - isNaN(b.number) || sign * (a.number - b.number || byText(a.text, b.text)));
    table.tBodies[0].append(...rows.map(entry => entry.row));
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.ariaSort = falling ? "descending" : "ascending";
  }));
}
