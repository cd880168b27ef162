// The columns of a ranking: how each is titled, sorted, shown and written in LaTeX.
"use strict";

const VERDICTS = ["unstable", "inconclusive", "stable"];

const rankText = ({ rank, tied }) => (rank ? `${tied ? "=" : ""}${rank}` : NONE);
const rankBadge = (row) => el("span.rank", { class: row.rank === 1 && "first" }, rankText(row));
const statusBadge = ({ status }) =>
  el(`span.status.${status}`, { title: board().statuses[status] }, status);
const modelLink = (row) =>
  el("a.name", { href: address("model", { id: row.id }) }, el("bdi", {}, row.name));
const byline = (row) => row.authors.join(", ") || (row.baseline ? "baseline" : "");
const absent = (text) => el("span.absent", {}, text);
const skillText = (row) => `${fixed(row.skill)} ${bounds(row.skill_low, row.skill_high)}`;
const seedsWithVerdict = (row) =>
  row.seeds > 1 && small(`${row.seeds_with_verdict} of ${row.seeds} seeds`);
const verdictCell = (row) => [
  el(`span.verdict.${row.verdict}`, {}, row.verdict),
  seedsWithVerdict(row),
  el("details.why", {}, el("summary", {}, row.verdict_brief), small(row.verdict_reason)),
];
/** What the host of these rows' coupled runs says must stand beside its numbers. */
const hostCaveats = (rows) =>
  [...new Set(rows.map((row) => row.coupled_caveat))]
    .filter(Boolean)
    .map((caveat) => `Coupled runs: ${caveat}`);

const coupledText = (row) =>
  `${Math.floor(100 * row.coupled_days) / 100} of ${row.coupled_days_asked}`;

/** The first two cells of a table's row. `reason` says why it has no rank. */
function nameCells(standing, row, reason) {
  const name = [
    modelLink(row),
    el("small.by", {}, byline(row)),
    reason && el("small.reason", {}, reason),
  ];
  return [
    el("td", { "data-key": "rank" }, rankBadge(standing)),
    el("th.text", { scope: "row", "data-key": "model" }, name),
  ];
}

/** The skill and its interval on the scale from 0 to 1. */
function skillBar({ skill, skill_low: low, skill_high: high }) {
  const at = (value) => 100 * Math.min(1, Math.max(0, value));
  const span =
    low != null && el("b", { style: `left: ${at(low)}%; width: ${at(high) - at(low)}%` });
  return el(
    "span.bar",
    { "aria-hidden": "true" },
    el("i", { style: `width: ${at(skill)}%` }),
    span,
  );
}

function r2Bars(row, variables) {
  const texts = variables.map((name) => `${name} ${fixed(row.r2[name])}`);
  const bars = variables.map((name, index) => {
    const r2 = row.r2[name];
    const style = `--height: ${100 * Math.max(0, r2)}%`;
    return el("i", {
      title: texts[index],
      style,
      class: r2 == null ? "none" : r2 < -0.005 && "negative",
    });
  });
  return el("span.bars", { role: "img", "aria-label": texts.join(", ") }, bars);
}

// `value` sorts, with null last; `rising` says that the lowest comes first.
const SKILL = {
  key: "skill",
  title: "Skill",
  hint: "95 % interval",
  text: true,
  value: (row) => row.skill,
  cell: (row) => [
    el("strong", {}, fixed(row.skill)),
    " ",
    el("span.bounds", {}, bounds(row.skill_low, row.skill_high)),
    skillBar(row),
    small(counted(row.seeds, "seed")),
  ],
  latex: (row) => `${skillText(row)} (${counted(row.seeds, "seed")})`,
};

const STATUS = {
  key: "status",
  title: "Status",
  text: true,
  value: (row) => Object.keys(board().statuses).indexOf(row.status),
  cell: (row) => [statusBadge(row), row.flag && el("small.reason", {}, `Flagged: ${row.flag}.`)],
  latex: (row) => `${row.status}${row.flag ? ", flagged" : ""}`,
};

const FIGURES = [
  {
    key: "persistence",
    title: "Over persistence",
    hint: "0 = just copying",
    value: (row) => row.over_persistence,
    cell: (row) => fixed(row.over_persistence),
  },
  {
    key: "regime",
    title: "Worst regime",
    hint: "skill in it",
    value: (row) => row.worst_regime_r2,
    cell: (row) => [fixed(row.worst_regime_r2), small(row.worst_regime)],
    latex: (row) => fixed(row.worst_regime_r2),
  },
  {
    key: "warm",
    title: "Warm climate",
    hint: "skill at +4 K",
    value: (row) => row.warm_skill,
    cell: (row) => [
      fixed(row.warm_skill),
      row.warm_share != null && small(`keeps ${fixed(100 * row.warm_share, 0)} %`),
    ],
    latex: (row) => fixed(row.warm_skill),
  },
  {
    key: "sign",
    title: "Right sign",
    hint: "share of values",
    value: (row) => row.sign_accuracy,
    cell: (row) => [percent(row.sign_accuracy), small(`guessing ${percent(row.sign_reference)}`)],
    latex: (row) => percent(row.sign_accuracy),
  },
  {
    key: "stability",
    title: "Stability",
    hint: "in single columns",
    text: true,
    missing: "not run",
    value: (row) =>
      row.verdict
        ? 2 * VERDICTS.indexOf(row.verdict) + 1 - (row.blow_up_share ?? 1 - row.survival)
        : null,
    cell: verdictCell,
    latex: (row) => `${row.verdict} (${row.verdict_brief})`,
  },
  {
    key: "error",
    title: "Rollout error",
    hint: "1 = mean state",
    rising: true,
    value: (row) => row.error_ratio,
    cell: (row) => fixed(row.error_ratio, 2),
  },
  {
    key: "coupled",
    title: "Coupled run",
    hint: "days survived",
    missing: "not run",
    value: (row) => row.coupled_days,
    cell: coupledText,
  },
  {
    key: "climate",
    title: "Coupled error",
    hint: "temperature, K",
    rising: true,
    value: (row) => row.coupled_error,
    cell: (row) => [
      fixed(row.coupled_error, 2),
      small(`over ${days(row.coupled_window_days)}`),
      row.coupled_noise_floor != null && small(`noise floor ${fixed(row.coupled_noise_floor, 2)}`),
    ],
    latex: (row) => `${fixed(row.coupled_error, 2)} (${row.coupled_window_days} d)`,
  },
  {
    key: "size",
    title: "Size",
    hint: "parameters",
    rising: true,
    value: (row) => row.parameters,
    cell: (row) => compact(row.parameters),
  },
];

/** It holds the speeds of one machine only. */
function speedColumn(machine) {
  return {
    key: "speed",
    title: "Speed",
    hint: "columns/s",
    value: (row) => (machine && row.machine === machine ? row.columns_per_second : null),
    missing: (row) => (row.machine ? "other hardware" : "not timed"),
    cell: (row) => [compact(row.columns_per_second), small(`batch ${whole(row.batch_size)}`)],
    latex: (row) => compact(row.columns_per_second),
  };
}

function r2Column(name) {
  const value = (row) => row.r2[name] ?? null;
  return {
    key: `r2.${name}`,
    title: name,
    hint: "R²",
    value,
    cell: (row) => fixed(value(row)),
    tinted: true,
  };
}

function cellOf(column, row) {
  if (!column.value || column.value(row) != null) return column.cell(row);
  const { missing = NONE } = column;
  return absent(typeof missing === "string" ? missing : missing(row));
}

/** Those after the rank and the name, less any that no entry of the table has. */
function columnsOf(table, set, machine) {
  if (set === "r2") return [SKILL, STATUS, ...table.variables.map(r2Column)];
  const bars = {
    key: "r2",
    title: "R²",
    hint: "by variable",
    text: true,
    cell: (row) => r2Bars(row, table.variables),
  };
  const filled = (column) => table.rows.some((row) => column.value(row) != null);
  return [SKILL, STATUS, bars, ...[...FIGURES, speedColumn(machine)].filter(filled)];
}
