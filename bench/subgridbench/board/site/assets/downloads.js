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

const LATEX_SIGNS = {
  "\\": "\\textbackslash{}",
  "^": "\\textasciicircum{}",
  "~": "\\textasciitilde{}",
  "<": "\\textless{}",
  ">": "\\textgreater{}",
  "|": "\\textbar{}",
  "²": "$^2$",
  "÷": "$\\div$",
  [NONE]: "--",
};

function latexText(text) {
  return text
    .replace(/\s+/g, " ")
    .replace(/[\\^~<>|²÷–{}$&#%_]/g, (sign) => LATEX_SIGNS[sign] ?? `\\${sign}`);
}

function latex({ table, rows, columns, machine }) {
  const kept = columns.filter((column) => column.value);
  const figure = (column, row) =>
    column.value(row) == null ? NONE : (column.latex ?? column.cell)(row);
  const line = (cells) => `${cells.join(" & ")} \\\\`;
  const signed = (text) => latexText(text).replace(/(^|[ [])-(?=\d)/g, "$1$$-$$");
  const heads = kept.map(({ title, hint }) => (hint ? `${title} (${hint})` : title));
  const caption = [
    `${titleOf(table)}, fingerprint ${table.fingerprint.slice(0, 12)}.`,
    `Ranks are among all ${table.rows.filter((row) => standingIn(table, row).rank).length} ranked entries; = marks a shared rank.`,
    ...table.warnings,
    ...hostCaveats(rows),
    ...(kept.some((column) => column.key === "speed") ? [`Speed on ${machine}.`] : []),
    ...rows.flatMap((row) => {
      const reasons = table.online ? row.online_unranked : row.unranked;
      const told = table.online && row.online_standing !== "unranked"; // by its outcome
      return reasons.length && !told ? [`${row.name} is unranked: ${reasons.join("; ")}.`] : [];
    }),
  ];
  return [
    `% From subgridbench ${board().version}. Needs \\usepackage{booktabs,graphicx}.`,
    "\\begin{table}",
    `\\caption{${latexText(caption.join(" "))}}`,
    "\\resizebox{\\linewidth}{!}{%",
    `\\begin{tabular}{rl${kept.map((column) => (column.text ? "l" : "r")).join("")}}`,
    "\\toprule",
    line(["Rank", "Model", ...heads].map(latexText)),
    "\\midrule",
    ...rows.map((row) =>
      line([
        ...[rankText(standingIn(table, row)), row.name].map(latexText),
        ...kept.map((column) => signed(figure(column, row))),
      ]),
    ),
    "\\bottomrule",
    "\\end{tabular}}",
    "\\end{table}\n",
  ].join("\n");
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
