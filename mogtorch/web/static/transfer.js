// Work that comes and goes: pasting, opening, saving and exporting.

import { byId, download, tell } from "./dom.js";
import { cellOf } from "./form.js";
import { post } from "./requests.js";
import * as store from "./store.js";

const LARGEST_FILE = 1 << 20;

async function attempt(what, job) {
  try {
    tell("");
    await job();
  } catch (error) {
    tell(`Cannot ${what}: ${error.message}.`);
  }
}

export function listen(changed) {
  document.addEventListener("paste", (event) => paste(event, changed));
  byId("open").addEventListener("click", () => byId("file").click());
  byId("file").addEventListener("change", ({ target }) => {
    const [file] = target.files;
    if (file)
      attempt(`open ${file.name}`, () => open(file, changed)).then(() => (target.value = ""));
  });
  byId("save").addEventListener("click", () => download("assessments.json", store.asFile()));
  byId("export").addEventListener("click", () => attempt("export", showExports));
  byId("close").addEventListener("click", () => byId("exports").close());
  for (const button of document.querySelectorAll("[data-copy]")) {
    button.addEventListener("click", async () => {
      const field = byId(button.dataset.copy);
      field.select();
      button.textContent = await navigator.clipboard.writeText(field.value).then(
        () => "Copied",
        () => "Press Ctrl+C",
      );
      setTimeout(() => (button.textContent = "Copy"), 2000);
    });
  }
}

function paste(event, changed) {
  const text = event.clipboardData.getData("text/plain");
  if (!/[\t\r\n]/.test(text.trim()) || byId("exports").open) return;
  event.preventDefault();
  const cell = cellOf(event.target);
  attempt("paste that", async () => {
    const target = store.entry();
    const { column, variables } = await post("paste", text);
    if (target !== store.entry()) throw new Error("another variable was chosen meanwhile");
    if (column)
      fillDown(
        cell ?? [0, 1],
        column.map((text) => [text]),
      );
    else if (variables.length > 1 || variables[0].name) store.add(variables, true);
    else if (cell && (cell[0] > 0 || variables[0].points.length === 1))
      fillDown([cell[0], 0], variables[0].points);
    else {
      const { points, lower, upper } = variables[0];
      store.change((entry) =>
        Object.assign(entry, { points }, lower && { lower }, upper && { upper }),
      );
    }
    changed();
  });
}

function fillDown([row, side], lines) {
  if (row + lines.length > store.MOST_POINTS)
    throw new Error(`a variable may have at most ${store.MOST_POINTS} points`);
  store.change(({ points }) =>
    lines.forEach((line, at) => (points[row + at] ??= ["", ""]).splice(side, line.length, ...line)),
  );
}

async function open(file, changed) {
  if (file.size > LARGEST_FILE) throw new Error("it is larger than the limit of 1 MiB");
  const { variables, notes } = await post("open", file);
  store.add(variables, true);
  changed();
  if (notes.length) tell(notes.join(" "));
}

async function showExports() {
  const entry = structuredClone(store.entry());
  const reply = await post("export", JSON.stringify({ entry }));
  if (reply.faults) throw new Error("mend the marked entries first");
  byId("exports-title").textContent = `Export ${entry.name}`;
  for (const kind of ["toml", "python"]) byId(kind).value = reply[kind];
  const stem = entry.name
    .replace(/[^\p{L}\p{N}]+/gu, "-")
    .slice(0, 60)
    .replace(/^-|-$/g, "");
  byId("download").onclick = () => download(`${stem || "variable"}-fit.json`, reply.fit);
  byId("exports").showModal();
}
