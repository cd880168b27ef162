// The rows that pass the filters, in their order, as CSV, JSON and LaTeX.
"use strict";

/** Every field of the row's description, so that no number leaves without what qualifies it. */
function record(variables, { name, r2, machine, front, ...fields }) {
  const flat = ([key, value]) => [key, Array.isArray(value) ? value.join("; ") : value];
  const { dataset, simulated, track, rank } = fields;
  return {
    ...{ dataset, simulated, track, rank, model: name },
    ...Object.fromEntries(Object.entries(fields).map(flat)),
    ...Object.fromEntries(variables.map((each) => [`r2_${each}`, r2[each] ?? null])),
  };
}

/** A spreadsheet would run text that starts like a formula, so that gets an apostrophe. */
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${value.replace(/^(?=\s*[=+\-@＝＋－＠]|[\t\r\n])/, "'").replaceAll('"', '""')}"`;
}

function csv({ table, rows }) {
  const lines = [
    Object.keys(record(table.variables, table.rows[0])),
    ...rows.map((row) => Object.values(record(table.variables, row))),
  ];
  const mark = "\ufeff"; // without which Excel garbles accents
  return mark + lines.map((cells) => `${cells.map(csvCell).join(",")}\r\n`).join("");
}

function json({ table, rows }) {
  const entries = rows.map((row) => record(table.variables, row));
  return `${JSON.stringify({ format_version: 1, harness_version: board().version, entries }, null, 1)}\n`;
}

/** `current` gives {table, rows, columns, machine} as they are shown. */
function downloadButtons(current) {
  const button = ([label, suffix, write]) => {
    const onclick = () => {
      const view = current();
      const { dataset, simulated, track, online } = view.table;
      const href = URL.createObjectURL(
        new Blob([write(view)], { type: "application/octet-stream" }),
      );
      el("a", {
        href,
        download: `${dataset}${simulated ? "-simulated" : ""}-${online ? "online" : track}.${suffix}`,
      }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    };
    return el("button", { type: "button", onclick }, label);
  };
  const formats = [
    ["CSV", "csv", csv],
    ["JSON", "json", json],
    ["LaTeX", "tex", latex],
  ];
  return el(
    "div.downloads",
    { role: "group", "aria-label": "Download" },
    el("span", {}, "Download"),
    formats.map(button),
  );
}
