// The numbers beside the pictures.

import { byId, html } from "./dom.js";
import { percent, shown, tenths } from "./numbers.js";

// A fitted probability this far from the assessed one stands out.
const FAR = 0.0105;

function fill(id, headings, rows) {
  const cell = (content) => (content instanceof Node ? content : html("td", {}, content));
  byId(id).replaceChildren(
    html(
      "thead",
      {},
      html("tr", {}, ...headings.map((text) => html("th", { scope: "col" }, text))),
    ),
    html("tbody", {}, ...rows.map((row) => html("tr", {}, ...row.map(cell)))),
  );
}

export function showReadout(answer) {
  const quantile = new Map(answer.percentiles);
  const step = (quantile.get(0.9) - quantile.get(0.1)) / 50 || Infinity;
  const number = (x) => shown(x, step);
  const strong = (x) => html("b", {}, number(x));

  byId("notes").replaceChildren(...answer.notes.map((note) => html("li", {}, note)));
  byId("statement").replaceChildren(
    "As likely above ",
    strong(quantile.get(0.5)),
    " as below. The mean is ",
    strong(answer.mean),
    ", and the standard deviation ",
    strong(answer.std),
    ".",
  );
  const tails = answer.percentiles.filter(([p]) => p < 0.5);
  const rows = tails.map(([p, x], at) => [
    percent(p),
    number(x),
    number(answer.percentiles.at(-1 - at)[1]),
  ]);
  fill("percentiles", ["Chance", "below", "or above"], rows.reverse());

  fill(
    "agreement",
    ["Value", "assessed", "fitted"],
    answer.points.map(({ value, prob, fitted }) => [
      shown(value, Math.abs(value) * 1e-12),
      percent(prob),
      html("td", { class: Math.abs(fitted - prob) > FAR ? "far" : "" }, tenths(fitted)),
    ]),
  );

  const parts = [
    ["Weight", "centre", "mean", "std"],
    ...answer.components.map(([weight, centre, mean, std]) => [
      tenths(weight),
      number(centre),
      shown(mean, std / 10),
      shown(std),
    ]),
    ...answer.atoms.map(([value, prob]) => [tenths(prob), number(value), "", "0"]),
  ];
  const plain = answer.power === null;
  const [headings, ...components] = parts.map((row) => (plain ? row.toSpliced(2, 1) : row));
  fill("components", headings, components);
  const scale = plain
    ? ""
    : `Mean and std are after the power ${shown(Math.round(100 * answer.power) / 100 + 0)}. `;
  const entropy = answer.relative_entropy;
  byId("entropy").textContent =
    `${scale}Relative entropy: ${entropy !== null && entropy < 1e-6 ? "0" : shown(entropy)} nats.`;
}
