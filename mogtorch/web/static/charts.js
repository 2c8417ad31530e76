// The two pictures.

import { byId, svg } from "./dom.js";
import { Scale, clamp, percent, shown } from "./numbers.js";

const LEVELS = [0, 0.25, 0.5, 0.75, 1];
// A density's picture is cut at this many times the height that nine tenths of it stay under.
const TALLEST = 4;

const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

// Draws both, and gives the scales of the cumulative one.
export function draw(answer) {
  if (!answer) {
    for (const id of ["cdf", "density"]) layer(id).replaceChildren();
    return null;
  }
  byId("density-title").textContent = answer.window.logarithmic
    ? "Density, on a logarithmic axis"
    : "Density";
  drawDensity(answer);
  return drawCdf(answer);
}

// The curves have a layer of their own, under the points, which must outlive a redraw.
function layer(id) {
  if (!byId(id).firstChild) byId(id).append(svg("g", { "aria-hidden": true }));
  return byId(id).firstChild;
}

function scales(id, answer, top) {
  const { width, height } = byId(id).getBoundingClientRect();
  const x = new Scale(answer.window, 3 * rem(), width - rem());
  return { x, y: new Scale({ low: 0, high: top }, height - 1.7 * rem(), 0.9 * rem()) };
}

const line = (kind, x1, y1, x2, y2) => svg("line", { class: kind, x1, y1, x2, y2 });

function axis(answer, { x, y }) {
  const widest = Math.max(
    ...x.ticks(8).map((tick, _, all) => shown(tick, all[1] - all[0]).length),
    4,
  );
  const ticks = x.ticks(
    clamp(Math.floor((x.stop - x.start) / ((0.62 * widest + 1.2) * rem())), 2, 10),
  );
  const upright = (kind, value) => line(kind, x.place(value), y.start, x.place(value), y.stop);
  const fits = (tick) => x.place(tick) + (0.3 * widest - 1) * rem() < x.stop;
  const step = x.logarithmic ? Infinity : ticks[1] - ticks[0];
  return [
    ...ticks.map((tick) => upright("grid", tick)),
    ...ticks
      .filter(fits)
      .map((tick) =>
        svg("text", { x: x.place(tick), y: y.start + 1.25 * rem() }, shown(tick, step)),
      ),
    ...Object.values(answer.bounds)
      .filter((end) => x.low <= end && end <= x.high)
      .map((end) => upright("bound", end)),
  ];
}

function curves(answer, { spline, fit, parts }, { x, y }, filled) {
  const trace = (heights) =>
    answer.curves.x
      .map(
        (at, k) => `${x.place(at).toFixed(1)},${Math.max(y.place(heights[k] ?? 0), -9).toFixed(1)}`,
      )
      .join("L");
  const outline = filled
    ? `${x.start},${y.start}L${trace(spline)}L${x.stop},${y.start}`
    : trace(spline);
  return [
    svg("path", { class: "spline", d: `M${outline}` }),
    ...(parts.length > 1 ? parts : []).map((part) =>
      svg("path", { class: "part", d: `M${trace(part)}` }),
    ),
    svg("path", { class: "fit", d: `M${trace(fit)}` }),
  ];
}

function drawCdf(answer) {
  const own = scales("cdf", answer, 1);
  const { x, y } = own;
  const levels = LEVELS.flatMap((level) => [
    line("grid", x.start, y.place(level), x.stop, y.place(level)),
    svg(
      "text",
      { class: "level", x: x.start - 6, y: y.place(level) + 0.3 * rem() },
      percent(level),
    ),
  ]);
  layer("cdf").replaceChildren(
    ...levels,
    ...axis(answer, own),
    ...curves(answer, answer.curves.cdf, own, false),
  );
  return own;
}

function drawDensity(answer) {
  const { density } = answer.curves;
  const heights = density.fit
    .map((height, at) => Math.max(height, density.spline[at]))
    .sort((a, b) => a - b);
  const usual = heights[Math.floor(0.9 * heights.length)];
  const own = scales("density", answer, Math.min(heights.at(-1), TALLEST * usual || Infinity) || 1);
  const { x, y } = own;
  const marks = answer.points.map(({ value }) =>
    line("mark", x.place(value), y.start + 3, x.place(value), y.start - 7),
  );
  const atoms = answer.atoms.flatMap(([value, prob]) => {
    const top = y.start + 0.85 * prob * (y.stop - y.start);
    return [
      line("atom", x.place(value), y.start, x.place(value), top),
      svg("text", { x: x.place(value), y: top - 5 }, percent(prob)),
    ];
  });
  const base = line("grid", x.start, y.start, x.stop, y.start);
  layer("density").replaceChildren(
    base,
    ...axis(answer, own),
    ...curves(answer, density, own, true),
    ...marks,
    ...atoms,
  );
}
