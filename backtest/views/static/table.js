// Sorts and searches the tables that tables.py writes.
customElements.define("backtest-table", class extends HTMLElement {
  constructor() {
    super();
    this.addEventListener("input", (event) => this.search(event.target.value.toLowerCase()));
    this.addEventListener("click", (event) => {
      const heading = event.target.closest("th");
      if (heading) this.sort(heading);
    });
  }

  search(wanted) {
    for (const row of this.querySelector("tbody").rows) {
      row.hidden = ![...row.cells].some((cell) => !cell.dataset.key && cell.textContent.toLowerCase().includes(wanted));
    }
  }

  sort(heading) {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const body = this.querySelector("tbody");
    const collator = new Intl.Collator(undefined, { numeric: true });
    const compare = (one, other) => {
      if (!one.dataset.key) return sign * collator.compare(one.textContent, other.textContent);
      const [a, b] = [Number(one.dataset.key), Number(other.dataset.key)];
      return isNaN(a) || isNaN(b) ? isNaN(a) - isNaN(b) : sign * (a - b); // blanks go last either way
    };
    body.append(...[...body.rows].sort((a, b) => compare(a.cells[heading.cellIndex], b.cells[heading.cellIndex])));
  }
});
