// Sorts, searches and downloads all rows of the tables that tables.py writes, and lays out a few of them at a time.
customElements.define("backtest-table", class extends HTMLElement {
  static kept = {}; // each table's search and order, which outlive a change of its numbers

  connectedCallback() {
    if (this.rows) return;
    this.state = this.constructor.kept[this.dataset.name] ??= { search: "" };
    this.body = this.querySelector("tbody");
    this.headings = [...this.querySelectorAll("th")];
    this.rows = this.shown = [...this.body.rows, ...this.querySelector("template").content.children];
    const [input, scroll] = [this.querySelector("input"), this.querySelector(".scroll")];
    if (input) input.value = this.state.search;
    input?.addEventListener("input", () => this.show({ search: input.value }));
    for (const heading of this.headings) {
      const sign = () => heading.ariaSort === "ascending" ? -1 : 1;
      heading.addEventListener("click", () => this.show({ by: heading.textContent, sign: sign() }));
    }
    this.querySelector(".button").addEventListener("click", () => this.download());
    scroll.addEventListener("scroll", () => {
      if (scroll.scrollTop + 2 * scroll.clientHeight > scroll.scrollHeight) this.extend();
    });
    if (this.state.search || this.state.by) this.show();
  }

  show(changes) {
    const { by, sign } = Object.assign(this.state, changes);
    const wanted = folded(this.querySelector("input")?.value.trim() ?? "");
    const matches = (cell) => !cell.dataset.key && folded(cell.textContent).includes(wanted);
    this.shown = this.rows.filter((row) => !wanted || [...row.cells].some(matches));
    const column = this.headings.findIndex((heading) => heading.textContent === by);
    this.headings.forEach((th, at) => th.ariaSort = at !== column ? null : sign > 0 ? "ascending" : "descending");
    if (column >= 0) {
      const collator = new Intl.Collator(undefined, { numeric: true });
      const key = (cell) => cell.dataset.key ? Number(cell.dataset.key) : cell.textContent;
      const compare = (a, b) => typeof a === "string" ? sign * collator.compare(a, b)
        : isNaN(a) || isNaN(b) ? isNaN(a) - isNaN(b) : sign * (a - b); // blanks go last either way
      const keyed = this.shown.map((row) => [key(row.cells[column]), row]);
      this.shown = keyed.sort(([a], [b]) => compare(a, b)).map(([, row]) => row);
    }
    const [found, all] = [this.shown, this.rows].map((rows) => rows.length.toLocaleString("en"));
    const count = this.shown.length ? `${found} of ${all} rows` : "No row matches the search";
    this.querySelector("output").value = wanted ? count : this.querySelector("output").defaultValue;
    this.body.replaceChildren();
    this.extend();
  }

  extend() {
    this.body.append(...this.shown.slice(this.body.rows.length, this.body.rows.length + 100));
  }

  download() {
    const [header, ...lines] = this.dataset.csv.match(/(?:"[^"]*"|[^"\n])*\n/g);
    const line = new Map(this.rows.map((row, at) => [row, lines[at]]));
    saveFile(new Blob([header, ...this.shown.map((row) => line.get(row))]), this.dataset.file);
  }
});

function saveFile(contents, download) {
  const href = URL.createObjectURL(new Blob([contents], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download }).click();
}

// Text without case and accents, as style.py has it.
function folded(text) {
  const plain = { ø: "o", ł: "l", đ: "d", ı: "i", æ: "ae", œ: "oe", ß: "ss" };
  return text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().replace(/[øłđıæœß]/g, (letter) => plain[letter]);
}
