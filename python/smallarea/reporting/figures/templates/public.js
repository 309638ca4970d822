// The page is whole without this script, which reads every figure from the page's own tables.
"use strict";
const one = (selector, within = document) => within.querySelector(selector);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const MOST_MATCHES = 8, SHORT = 20, MOST_PRINTED = 400;
const SPECK = 70; // An area that is smaller than this, on a map 2,000 wide, gets a ring around it.
// These letters are not a plain one with an accent, so normalising leaves them as they are.
const LETTERS = { ø: "o", ł: "l", đ: "d", ð: "d", ħ: "h", ı: "i", ß: "ss", æ: "ae", œ: "oe", þ: "th" };
const plain = (text) =>
  text.normalize("NFKD").toLowerCase().replace(/[\p{M}'’ʻ.]/gu, "")
    .replace(/[øłđðħıßæœþ]/g, (letter) => LETTERS[letter]).replace(/[^\p{L}\p{N}]+/gu, " ").trim();
const textOf = (cell) => cell.firstChild?.textContent.trim() ?? "";
const numberIn = (text) => Number(text.replace(/[,%]/g, "").replace("\u2212", "-") || NaN);

function made(tag, text = "", attributes = {}) {
  const isDrawn = ["use", "path", "circle", "text", "title"].includes(tag);
  const element = isDrawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

// Words that are judgements sort from the lowest to the highest, and gaps always come last.
function sortKey(cell) {
  const text = textOf(cell), detail = one("small", cell)?.textContent ?? "";
  if (!text || cell.className === "gap") return null;
  if (cell.tagName === "TH") return text;
  if (/^s\d$/.test(cell.className)) {
    const chance = Number(detail.match(/\d+/)?.[0] ?? 0) + detail.startsWith("over");
    return detail.endsWith("lower") ? -chance : chance;
  }
  return [text, detail.replace(" points", "")].map(numberIn).find(Number.isFinite) ?? text;
}

function makeSortable(table) {
  const body = table.tBodies[0], headings = [...table.tHead.rows[0].cells];
  const order = new Intl.Collator(undefined, { numeric: true, sensitivity: "base" });
  headings.forEach((heading, place) => {
    const button = made("button", heading.textContent, { type: "button" });
    heading.replaceChildren(button);
    button.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((each) => each.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const keyed = [...body.rows].map((row) => [sortKey(row.cells[place]), row]);
      keyed.sort(([a], [b]) => {
        if (a === null || b === null) return (a === null) - (b === null);
        return sign * (typeof a === "number" && typeof b === "number" ? a - b : order.compare(a, b));
      });
      body.replaceChildren(...keyed.map(([, row]) => row));
    });
  });
  const count = body.rows.length, box = table.parentElement;
  if (count <= 1.5 * SHORT) return;
  const more = made("button", "", { type: "button", class: "more" });
  const shorten = () => {
    const isShort = box.classList.toggle("short"), total = count.toLocaleString("en");
    more.textContent = isShort ? `Showing ${SHORT} of ${total} areas. Show all` : "Show fewer";
    more.setAttribute("aria-expanded", !isShort);
  };
  box.classList.toggle("long", count > MOST_PRINTED);
  box.after(more);
  shorten();
  more.addEventListener("click", shorten);
}

const views = all("article").map((article) => {
  const [prefix, ...shapes] = (article.dataset.shapes ?? "").split(" ");
  const history = all(".periods tbody tr", article);
  const areas = all(".areas tbody tr", article).map((row, place) => {
    const name = textOf(row.cells[0]), shape = `#${prefix}${shapes[place]}`;
    return { row, place, name, shape, key: plain(name), history: history[place] };
  });
  return { article, areas, byShape: new Map(areas.map((area) => [area.shape, area])) };
});
const search = one("#search"), matches = one("#matches"), card = one("#card");
let view = views[0], chosen = null;

function described(row) {
  const list = made("dl"), headings = row.closest("table").tHead.rows[0].cells;
  for (const cell of [...row.cells].slice(1).filter(textOf)) {
    const item = made("div"), value = made("dd", textOf(cell));
    const detail = one("small", cell)?.textContent;
    const isRange = /^[^a-z]+ to [^a-z]+$/.test(detail) && row !== chosen.history;
    if (detail) value.append(" ", made("small", isRange ? `Likely range ${detail}` : detail));
    item.append(made("dt", headings[cell.cellIndex].textContent), value);
    list.append(item);
  }
  return list;
}

const heightIn = ({ dataset: { low, high } }, cell) =>
  (100 * (high - numberIn(textOf(cell)))) / (high - low);

function tag(chart, x, height) {
  const side = x > 50 ? "side" : "start", y = Math.min(Math.max(height, 0), 100);
  const name = y === height ? chosen.name : `${chosen.name} (off the scale)`;
  chart.append(
    made("circle", "", { class: "own added", cx: `${x}%`, cy: `${y}%`, r: 5 }),
    made("text", name, { class: `tag added ${side}`, x: `${x}%`, y: `${y}%`, dy: -12 }),
  );
}

function markCharts() {
  const { article } = view, { row, history } = chosen;
  for (const each of [row, history, ...all(`[data-area="${chosen.place}"]`, article)]) {
    each?.classList.add("picked");
  }
  for (const map of all(".map", article)) {
    const outline = made("use", "", { href: chosen.shape, class: "picked added" });
    map.append(outline);
    const { x, y, width, height } = outline.getBBox();
    if (Math.max(width, height) > SPECK) continue;
    const ring = { cx: x + width / 2, cy: y + height / 2, r: SPECK, class: "ring added" };
    map.append(made("circle", "", ring));
  }
  const many = one(".many", article), trend = one(".trend", article);
  if (many && textOf(row.cells[3])) {
    const x = 100 - (100 * (numberIn(textOf(row.cells[3])) - 0.5)) / many.dataset.count;
    tag(many, x, heightIn(many, row.cells[1]));
  }
  if (!trend) return;
  const points = trend.dataset.across.split(" ")
    .map((x, k) => [Number(x), heightIn(trend, history.cells[k + 1])]);
  const isKnown = (point) => Number.isFinite(point?.[1]);
  const steps = points.map((point, k) =>
    isKnown(point) ? `${isKnown(points[k - 1]) ? "L" : "M"}${point}h0` : "");
  if (!points.some(isKnown)) return;
  one("svg", trend).append(made("path", "", { class: "own added", d: steps.join("") }));
  tag(trend, ...points.findLast(isKnown));
}

function choose(area) {
  chosen = area ?? null;
  all(".added").forEach((each) => each.remove());
  all(".picked").forEach((each) => each.classList.remove("picked"));
  card.replaceChildren();
  if (!chosen) return;
  const heading = made("h2", chosen.name), note = one(".flag", chosen.row)?.textContent;
  const subject = one("h2", view.article).textContent.replace(/^At a glance,? ?/, "");
  heading.append(" ", made("small", [subject, note].filter(Boolean).join(". ")));
  card.append(heading, ...[chosen.row, chosen.history].filter(Boolean).map(described));
  markCharts();
}

function pick(area) {
  search.value = area.name;
  matches.replaceChildren();
  one("#found").textContent = "";
  choose(area);
}

function find() {
  const query = plain(search.value), words = query.split(" ");
  const closeness = ({ key }) => (key === query) + key.startsWith(query);
  const found = query ? view.areas.filter(({ key }) => words.every((word) => key.includes(word))) : [];
  found.sort((a, b) => closeness(b) - closeness(a));
  let status = `${found.length.toLocaleString("en")} areas match.`;
  if (found.length > MOST_MATCHES) status += ` These are the first ${MOST_MATCHES}.`;
  if (found.length < 2) status = found.length ? "1 area matches." : "No area matches.";
  one("#found").textContent = search.value.trim() ? status : "";
  matches.replaceChildren(...found.slice(0, found.length > 1 ? MOST_MATCHES : 0).map((area) => {
    const item = made("li"), button = made("button", area.name, { type: "button" });
    button.addEventListener("click", () => { pick(area); search.focus({ preventScroll: true }); });
    item.append(button);
    return item;
  }));
  choose(found.length === 1 ? found[0] : null);
}

function show(id) {
  view = views.find(({ article }) => article.id === id) ?? view;
  for (const { article } of views) article.hidden = article !== view.article;
  for (const link of all("#choice a")) {
    if (link.hash === `#${view.article.id}`) link.setAttribute("aria-current", "true");
    else link.removeAttribute("aria-current");
  }
  if (chosen) choose(view.areas.find(({ name }) => name === chosen.name));
  else find();
}

search.addEventListener("input", find);
one("#lookup").addEventListener("keydown", (event) => {
  const stops = [search, ...all("button", matches)], place = stops.indexOf(event.target);
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step) stops[place + step]?.focus();
  else if (event.key === "Enter" && place === 0) stops[1]?.click();
  else return;
  event.preventDefault();
});
for (const link of all("#choice a")) {
  link.addEventListener("click", (event) => { event.preventDefault(); show(link.hash.slice(1)); });
}
for (const map of all(".map")) {
  const areaAt = ({ target }) => view.byShape.get(target.getAttribute("href"));
  map.addEventListener("pointerover", (event) => {
    const area = areaAt(event);
    if (!area || event.target.firstChild) return;
    event.target.append(made("title", `${area.name}: ${textOf(area.row.cells[1])}`));
  });
  map.addEventListener("click", (event) => {
    if (!areaAt(event)) return;
    pick(areaAt(event));
    card.scrollIntoView({ block: "nearest" });
  });
}
all(".areas, .periods").forEach(makeSortable);
all("#lookup, .scripted").forEach((each) => { each.hidden = false; });
show(location.hash.slice(1));
