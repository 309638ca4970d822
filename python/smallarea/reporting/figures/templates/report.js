// Sorts, filters and pages each table. Only one page is ever in the document, so that it stays quick.
"use strict";
document.querySelectorAll("script[id^=cells]").forEach((source) => {
  // The ids that belong to one table all end alike.
  const byId = (id) => document.getElementById(source.id.replace("cells", id));
  const columns = JSON.parse(source.textContent);
  const table = byId("table");
  const headers = [...table.tHead.rows[0].cells];
  const kinds = headers.map((header) => header.classList[0]);
  const flags = columns[kinds.indexOf("flag")];
  const flagOrder = ["reliable", "caution", "unreliable"];
  const everyRow = columns[0].map((_, row) => row);
  const collator = new Intl.Collator("en", { numeric: true });
  const count = (number) => number.toLocaleString("en");
  const fold = (text) => text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
  let ordered = everyRow, matching = everyRow, page = 0, searchable = null;

  function cellOf(place, row) {
    const cell = document.createElement(place ? "td" : "th");
    const text = columns[place][row];
    cell.className = kinds[place];
    if (!place) cell.scope = "row";
    let holder = cell;
    if (kinds[place] === "flag") {
      holder = cell.appendChild(document.createElement("span"));
      holder.className = "mark " + text.replace(" ", "-");
    }
    holder.textContent = text;
    return cell;
  }

  function show() {
    const size = Number(byId("size").value);
    const last = Math.max(Math.ceil(matching.length / size) - 1, 0);
    page = Math.min(Math.max(page, 0), last);
    const rows = matching.slice(page * size, (page + 1) * size);
    const body = document.createElement("tbody");
    for (const row of rows) {
      const line = body.appendChild(document.createElement("tr"));
      line.append(...columns.map((_, place) => cellOf(place, row)));
    }
    table.tBodies[0].replaceWith(body);
    byId("previous").disabled = page === 0;
    byId("next").disabled = page === last;
    const range = `Rows ${count(page * size + 1)} to ${count(page * size + rows.length)}`;
    const whole = matching.length < everyRow.length ? ` that match, among ${count(everyRow.length)}` : "";
    byId("status").textContent = rows.length ? `${range} of ${count(matching.length)}${whole}.` : "No row matches.";
  }

  function filter() {
    const words = fold(byId("search").value).split(/\s+/).filter(Boolean);
    const flag = byId("flag").value;
    if (words.length && !searchable) {
      const texts = columns.filter((_, place) => kinds[place] === "text");
      searchable = everyRow.map((row) => fold(texts.map((cells) => cells[row]).join(" ")));
    }
    matching = ordered.filter(
      (row) => (!flag || flags[row] === flag) && words.every((word) => searchable[row].includes(word)),
    );
    page = 0;
    show();
  }

  // Missing values come last in either direction.
  function comparison(place, sign) {
    const cells = columns[place];
    const isText = kinds[place] === "text" && cells.some((text) => !text || !Number.isFinite(Number(text)));
    if (isText) return (a, b) => !cells[a] - !cells[b] || sign * collator.compare(cells[a], cells[b]);
    const keys = cells.map((text) =>
      kinds[place] !== "flag" ? Number(text.replace(/[,%]/g, "")) : flagOrder.indexOf(text) + 1 || NaN,
    );
    return (a, b) => Number.isNaN(keys[a]) - Number.isNaN(keys[b]) || sign * (keys[a] - keys[b]) || 0;
  }

  headers.forEach((header, place) => {
    const button = document.createElement("button");
    button.type = "button";
    button.append(...header.childNodes);
    header.append(button);
    button.addEventListener("click", () => {
      const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headers) other.removeAttribute("aria-sort");
      header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      ordered = [...everyRow].sort(comparison(place, sign));
      filter();
    });
  });
  byId("search").addEventListener("input", filter);
  byId("flag").addEventListener("change", filter);
  byId("size").addEventListener("change", filter);
  byId("previous").addEventListener("click", () => { page -= 1; show(); });
  byId("next").addEventListener("click", () => { page += 1; show(); });
  byId("controls").hidden = false;
  show();
});
