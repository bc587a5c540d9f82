"use strict";
// Names come from the user's model, so text only ever enters the page as a text node.

function element(tag, attributes = {}, ...children) {
  const isSvg = ["svg", "line", "polyline", "text"].includes(tag);
  const node = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// [sign, signed logarithm], as a lifetime may be far beyond the range of a double. Null for text.
function magnitude(cell) {
  if ("log" in cell.dataset) {
    const logarithm = Number(cell.dataset.log.replace("inf", "Infinity"));
    return Number.isNaN(logarithm) ? null : [1, logarithm];
  }
  const parts = /^(-?)(∞|infinite$|[\d.,]+)(?:e([+-]?\d+))?(?: |$)/.exec(cell.textContent);
  if (!parts) return null;
  const size = /\d/.test(parts[2]) ? Number(parts[2].replaceAll(",", "")) : Infinity;
  const sign = size === 0 ? 0 : parts[1] ? -1 : 1;
  return [sign, sign && sign * (Math.log(size) + Math.LN10 * Number(parts[3] ?? 0))];
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  const rows = [...body.rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    const [text, number] = [cell.textContent, magnitude(cell)];
    return { row, text, number, rank: number ? 0 : text ? 1 : 2 }; // numbers, text, then empty cells
  });
  const order = (a, b) => (a.number ? a.number[0] - b.number[0] || a.number[1] - b.number[1] || 0 : a.text.localeCompare(b.text));
  rows.sort((a, b) => a.rank - b.rank || direction * order(a, b));
  body.replaceChildren(...rows.map(({ row }) => row));
}

function short(value) {
  const rounded = Number(value.toPrecision(5));
  return rounded && (Math.abs(rounded) < 1e-3 || Math.abs(rounded) >= 1e5) ? rounded.toExponential() : String(rounded);
}

// Round ticks that enclose the values, and each value's share of the way from the first tick to the last.
function axis(values, smallestStep = 0) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (high - low <= 1e-4 * Math.abs(high)) [low, high] = [low - (Math.abs(low) / 2 || 1), high + (Math.abs(high) / 2 || 1)];
  const unit = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = Math.max(smallestStep, unit * [1, 2, 5, 10].find((factor) => 5.001 * factor * unit >= high - low));
  const [first, last] = [Math.floor(low / step + 1e-6), Math.ceil(high / step - 1e-6)];
  const ticks = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  return { ticks, share: (value) => (value / step - first) / (last - first) };
}

function chart({ title, label, x, curves, log }) {
  const [left, right, top, bottom] = [48, 246, 10, 150];
  const height = log ? Math.log10 : (value) => value;
  const across = axis(x, x.every(Number.isInteger) ? 1 : 0);
  const up = axis(curves.flatMap(({ y }) => y.map(height)), log ? 1 : 0);
  const pageX = (value) => left + (right - left) * across.share(value);
  const pageY = (value) => bottom - (bottom - top) * up.share(value);
  const text = (x, y, anchor, words) => element("text", { x, y, "text-anchor": anchor }, words);
  const drawing = element(
    "svg",
    { viewBox: "0 0 260 184", role: "img", "aria-label": title },
    ...up.ticks.flatMap((tick) => [
      element("line", { class: "grid", x1: left, x2: right, y1: pageY(tick), y2: pageY(tick) }),
      text(left - 5, pageY(tick) + 4, "end", short(log ? 10 ** tick : tick)),
    ]),
    ...across.ticks.map((tick) => text(pageX(tick), bottom + 14, "middle", short(tick))),
    text((left + right) / 2, bottom + 30, "middle", label),
    ...curves.map(({ y, colour }) => {
      const points = y.map((value, index) => `${pageX(x[index])},${pageY(height(value))}`).join(" ");
      return element("polyline", { points, stroke: colour });
    }),
  );
  const key = curves.filter(({ name }) => name);
  const swatches = key.map(({ name, colour }) => element("span", {}, element("i", { style: `background: ${colour}` }), name));
  return element("div", {}, element("h4", {}, title), drawing, element("div", { class: "key" }, ...swatches));
}

function bars(sensitivities) {
  const largest = Math.abs(sensitivities[0][1]) || 1;
  const cells = sensitivities.flatMap(([name, value]) => {
    const width = (50 * Math.abs(value)) / largest;
    const style = `width: ${width}%; margin-left: ${value < 0 ? 50 - width : 50}%; background: var(--${value < 0 ? "orange" : "blue"})`;
    return [element("span", {}, name), element("i", { style }), element("span", {}, short(Number(value.toPrecision(3))))];
  });
  const title = element("h4", {}, "Sensitivities: d action / d ln θ");
  return element("div", { id: "sensitivities" }, title, element("div", { class: "bars" }, ...cells));
}

function distanceTo(line, x, y) {
  const points = line ? line.split(" ").map((pair) => pair.split(",").map(Number)) : [];
  const distances = points.slice(1).map(([bx, by], index) => {
    const [ax, ay] = points[index];
    const along = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1);
    const share = Math.min(1, Math.max(0, along));
    return Math.hypot(ax + share * (bx - ax) - x, ay + share * (by - ay) - y);
  });
  return Math.min(...distances);
}

function explore({ order, escapes }) {
  const [choice, map, checks] = ["choice", "map", "checks"].map((id) => document.getElementById(id));
  const rows = document.querySelectorAll("tr[data-escape]");

  function show(key) {
    const escape = escapes[key];
    choice.value = key;
    document.getElementById("chosen").setAttribute("points", escape.line);
    document.getElementById("chosen").classList.toggle("winds", escape.winds);
    checks.classList.toggle("doubted", escape.doubted);
    checks.replaceChildren(...escape.checks.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));
    const ranked = escape.sensitivities.length ? [bars(escape.sensitivities)] : [];
    document.getElementById("charts").replaceChildren(...escape.charts.map(chart), ...ranked);
    for (const row of rows) row.classList.toggle("chosen", row.dataset.escape === key);
  }

  choice.append(...order.map((key) => new Option(escapes[key].title, key)));
  choice.addEventListener("change", () => show(choice.value));
  map.addEventListener("click", (event) => {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
    const distances = order.map((key) => distanceTo(escapes[key].line, x, y));
    const nearest = Math.min(...distances);
    if (nearest < 40) show(order[distances.indexOf(nearest)]);
  });
  for (const row of rows) {
    row.addEventListener("click", () => {
      show(row.dataset.escape);
      document.getElementById("network").scrollIntoView();
    });
  }
  show(order[0]);
}

for (const heading of document.querySelectorAll("th")) heading.addEventListener("click", () => sortBy(heading));
const explorer = JSON.parse(document.getElementById("explorer").textContent);
if (explorer) explore(explorer);
