// Sorts the table of streams. Cells with a key are numbers, and those without a value always come last.
const headings = [...document.querySelectorAll("#table th")];
const byName = new Intl.Collator("en", { numeric: true }).compare;

for (const [column, heading] of headings.entries()) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const compare = (one, other) => {
      if (!("key" in one.dataset)) return sign * byName(one.textContent, other.textContent);
      const [a, b] = [Number(one.dataset.key), Number(other.dataset.key)];
      return Number.isNaN(a) - Number.isNaN(b) || sign * ((a > b) - (a < b));
    };
    const body = document.querySelector("#table tbody");
    body.append(...[...body.rows].sort((one, other) => compare(one.cells[column], other.cells[column])));
    for (const each of headings) each.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  });
}
