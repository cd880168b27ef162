// A ranking as LaTeX that pdflatex compiles. The type is never shrunk: what does not fit on a page
// goes on in another table.
"use strict";

const LATEX_DEFAULT = ["online", "skill", "stability", "status"];
const LATEX_ROOM = { units: 5.7, letters: 68, lines: 47 }; // of an article's page, at 8 pt
const NAME_UNITS = 1.4;
const LATEX_UNITS = { stability: 2, skill: 1.3, online: 1.3, crps: 1.3 }; // other columns take 1
const GREEK = {
  ...Object.fromEntries(
    `alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma
    tau upsilon phi chi psi omega`
      .split(/\s+/)
      .map((name, n) => [String.fromCodePoint(0x3b1 + n), name === "o" ? name : `\\${name}`]),
  ),
  ...{ Γ: "\\Gamma", Δ: "\\Delta", Θ: "\\Theta", Λ: "\\Lambda", Ξ: "\\Xi", Π: "\\Pi" },
  ...{ Σ: "\\Sigma", Φ: "\\Phi", Ψ: "\\Psi", Ω: "\\Omega", µ: "\\mu" },
};
const LATEX_MATH = {
  ...GREEK,
  ...{ "²": "^2", "³": "^3", "°": "^\\circ", "÷": "\\div", "×": "\\times", "±": "\\pm" },
  ...{ "−": "-", "≤": "\\le", "≥": "\\ge", "→": "\\to", "·": "\\cdot" },
};
const LATEX_COMMANDS = {
  ...{ "\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde", "|": "textbar" },
  ...{ "<": "textless", ">": "textgreater", "…": "dots", "—": "textemdash" },
  ...{ ß: "ss", ø: "o", Ø: "O", ł: "l", Ł: "L", æ: "ae", Æ: "AE", œ: "oe", Œ: "OE", ı: "i" },
};
const LATEX_PLAIN = { [NONE]: "--", "‘": "`", "’": "'", "“": "``", "”": "''" };
const LATEX_ACCENTS = {
  ...{ "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u" },
  ...{ "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c" },
};

/** A sign that LaTeX's standard fonts lack is named by its code point. */
function latexSign(sign) {
  if (LATEX_MATH[sign]) return `$${LATEX_MATH[sign]}$`;
  if (LATEX_COMMANDS[sign]) return `\\${LATEX_COMMANDS[sign]}{}`;
  if (LATEX_PLAIN[sign]) return LATEX_PLAIN[sign];
  if ("{}$&#%_".includes(sign)) return `\\${sign}`;
  const [base, accent, ...more] = sign.normalize("NFD");
  if (/[a-z]/i.test(base) && LATEX_ACCENTS[accent] && !more.length)
    return `\\${LATEX_ACCENTS[accent]}{${base}}`;
  return `[U+${sign.codePointAt(0).toString(16).toUpperCase().padStart(4, "0")}]`;
}

const latexText = (text) =>
  text
    .normalize("NFC")
    .replace(/\s+/g, " ")
    .replace(/[\\^~<>|{}$&#%_]|[^ -~]/gu, latexSign);

/** With true minus signs, and with places at which a long name may break in a narrow cell. */
const latexCell = (text) =>
  latexText(text)
    .replace(/(^|[ [])-(?=\d)/g, "$1$$-$$")
    .replace(/(?<=\d,) (?=[\d$])/g, "\\nolinebreak[3] ")
    .replace(/(?<=\(\d+) (?=seed)/g, "~")
    .replace(/(?<=[a-z]\\_)(?=[a-z])/gi, "\\allowbreak{}");

/** Consecutive groups of the items, each as large as `room` allows. */
function grouped(items, size, room) {
  const groups = [[]];
  for (const item of items) {
    const used = groups.at(-1).reduce((sum, each) => sum + size(each), 0);
    if (used && used + size(item) > room) groups.push([]);
    groups.at(-1).push(item);
  }
  return groups;
}

/** The columns that the address's `tex` names, or else the main ones. */
function latexColumns(columns, { tex, columns: set }) {
  const offered = columns.filter((column) => column.value);
  const keys = tex?.split(",") ?? (set === "r2" ? offered.map(({ key }) => key) : LATEX_DEFAULT);
  return offered.filter((column) => keys.includes(column.key));
}

function latexChooser(columns, params) {
  const chosen = latexColumns(columns, params).map(({ key }) => key);
  const box = ({ key, title }) => {
    const checked = chosen.includes(key);
    const keys = checked ? chosen.filter((each) => each !== key) : [...chosen, key];
    const onchange = () => change({ tex: keys.join(",") || "none" }, { replace: true });
    return el("label", {}, el("input", { type: "checkbox", id: `tex-${key}`, checked, onchange }), title);
  };
  return columns.filter((column) => column.value).map(box);
}

/** Models of several tracks may share a name. */
const latexName = (table, row) =>
  table.online && tracksOf(table).length > 1 ? `${row.name} (${row.track})` : row.name;

/** What qualifies these rows, whichever columns were chosen. */
function latexNotes(table, rows) {
  return rows.flatMap((row) => {
    const reasons = table.online ? row.online_unranked : row.unranked;
    const told = table.online && row.online_standing !== "unranked"; // by its outcome
    const name = latexName(table, row);
    return [
      reasons.length > 0 && !told && `${name} is unranked: ${reasons.join("; ")}.`,
      row.flag && `${name} may have seen the test set: ${row.flag}.`,
      row.notes && !row.baseline && `${name}: ${row.notes}`,
    ].filter(Boolean);
  });
}

function latex({ table, rows, columns, machine }) {
  const chosen = latexColumns(columns, here().params);
  const units = (column) => LATEX_UNITS[column.key] ?? 1;
  const figure = (column, row) =>
    column.value(row) == null ? NONE : (column.latex ?? column.cell)(row);
  const name = (row) => latexName(table, row);
  const ranked = table.rows.filter((row) => standingIn(table, row).rank).length;

  function float(own, some, index) {
    const widths = [NAME_UNITS, ...own.map(units)];
    const mean = widths.reduce((sum, width) => sum + width) / widths.length;
    const kind = (width) =>
      `>{\\hsize=${(width / mean - 0.0005).toFixed(3)}\\hsize\\raggedright\\arraybackslash\\hspace{0pt}}X`;
    const line = (cells) => `${cells.map(latexCell).join(" & ")} \\\\`;
    const notes = [
      ranked
        ? `Ranks are among ${counted(ranked, "ranked entry", "ranked entries")}; = marks a shared rank.`
        : "No entry has a rank.",
      ...table.warnings,
      ...hostCaveats(some),
      ...(own.some(({ key }) => key === "speed") ? [`Speed on ${machine}.`] : []),
      ...latexNotes(table, some),
    ];
    const caption = `${titleOf(table)}, fingerprint ${table.fingerprint.slice(0, 12)}`;
    return [
      "\\begin{table}",
      `\\caption{${latexText(caption)}${index ? " (continued)" : ""}.}`,
      "\\footnotesize\\setlength{\\tabcolsep}{3pt}",
      `\\begin{tabularx}{\\linewidth}{@{}r${widths.map(kind).join("")}@{}}`,
      "\\toprule",
      line(["Rank", "Model", ...own.map(({ title, hint }) => (hint ? `${title} (${hint})` : title))]),
      "\\midrule",
      some
        .map((row) =>
          line([rankText(standingIn(table, row)), name(row), ...own.map((c) => figure(c, row))]),
        )
        .join("\n\\addlinespace[3pt]\n"),
      "\\bottomrule",
      "\\end{tabularx}",
      `\\par\\smallskip{\\raggedright ${latexText(notes.join(" "))}\\par}`,
      "\\end{table}\n",
    ].join("\n");
  }

  const parts = grouped(chosen, units, LATEX_ROOM.units).flatMap((own) => {
    const total = own.reduce((sum, each) => sum + units(each), NAME_UNITS);
    const lines = (text, width) => Math.ceil((text.length * total) / (LATEX_ROOM.letters * width));
    const height = (row) =>
      Math.max(lines(name(row), NAME_UNITS), ...own.map((each) => lines(figure(each, row), units(each)))) +
      0.3 +
      latexNotes(table, [row]).join(" ").length / 80;
    return grouped(rows, height, LATEX_ROOM.lines).map((some) => [own, some]);
  });
  // LaTeX holds only so many tables that wait for a page.
  const floats = parts.map((part, n) => float(...part, n) + (n % 10 === 9 ? "\\clearpage\n" : ""));
  return [`% From subgridbench ${board().version}. Needs \\usepackage{booktabs,tabularx}.`, ...floats].join("\n");
}
