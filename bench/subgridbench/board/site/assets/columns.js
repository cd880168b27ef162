// The columns of a ranking: how each is titled, sorted, shown and written in LaTeX.
"use strict";

const STABILITIES = ["crashed", "unstable", "inconclusive", "stable", "survived"];
const WITHOUT_ONLINE_RANK = {
  crashed: "Crashed.",
  "no protocol": "Coupled under no protocol.",
  untested: "Not coupled.",
};

const offlineStanding = (row) => ({
  rank: row.rank,
  tied: row.tied,
  reason: !row.rank && `Unranked: ${row.unranked.join("; ")}.`,
});
const onlineStanding = (row) => ({
  rank: row.online_rank,
  tied: row.online_tied,
  reason:
    !row.online_rank &&
    (WITHOUT_ONLINE_RANK[row.online_standing] ??
      `No online rank: ${row.online_unranked.join("; ")}.`),
});
/** The {rank, tied, reason} of a row in this table. */
const standingIn = (table, row) => (table.online ? onlineStanding : offlineStanding)(row);

const rankText = ({ rank, tied }) => (rank ? `${tied ? "=" : ""}${rank}` : NONE);
const rankBadge = (row) => el("span.rank", { class: row.rank === 1 && "first" }, rankText(row));
const statusBadge = ({ status }) =>
  el(`span.status.${status}`, { title: board().statuses[status] }, status);
const modelLink = (row) =>
  el("a.name", { href: address("model", { id: row.id }) }, el("bdi", {}, row.name));
const byline = (row) => row.authors.join(", ") || (row.baseline ? "baseline" : "");
const absent = (text) => el("span.absent", {}, text);
const skillText = (row) => `${fixed(row.skill)} ${bounds(row.skill_low, row.skill_high)}`;
const onlineText = (row) =>
  `${fixed(row.online_skill)} ${bounds(row.online_skill_low, row.online_skill_high)}`;
const runsChecked = (row) =>
  row.status !== "self-reported" && row.status_online && `runs ${row.status_online}`;
const statusCell = (row) => [
  statusBadge(row),
  runsChecked(row) && small(runsChecked(row)),
  row.notes && !row.baseline && el("details.why", {}, el("summary", {}, "note"), small(row.notes)),
  row.flag && el("small.reason", {}, `Flagged: ${row.flag}.`),
];

const verdictBadge = ({ stability }) => el(`span.verdict.${stability}`, {}, stability);
const testOf = (row) =>
  row.online_protocol ? "in a host" : row.coupled_outcome ? "under no protocol" : "in columns";
/** For a list that has no column of stability. */
const stabilityNote = (row) =>
  row.stability &&
  el("small", { title: row.stability_brief }, verdictBadge(row), ` ${testOf(row)}`);

/** The outcome of the coupled runs if there are any, and otherwise that of the column tests. */
function stabilityCell(row) {
  const seed = row.coupled_seed == null ? "" : ` with seed ${row.coupled_seed}`;
  const more = [
    !row.online_protocol &&
      row.coupled_error != null &&
      `The temperature error${seed} was ${fixed(row.coupled_error, 2)} K over ${days(row.coupled_window_days)}.`,
    row.verdict && `In single columns it is ${row.verdict}: ${row.verdict_reason}`,
  ];
  return [
    verdictBadge(row),
    el(
      "details.why",
      {},
      el("summary", {}, row.stability_brief),
      small(more.filter(Boolean).join(" ")),
    ),
  ];
}

/** What the hosts of these rows say must stand beside their numbers, in their newest words. */
function hostCaveats(rows) {
  const newestLast = rows
    .filter((row) => row.coupled_caveat)
    .sort(
      (a, b) => a.online_host_version - b.online_host_version || a.created.localeCompare(b.created),
    );
  const byHost = new Map(newestLast.map((row) => [row.coupled_host, row.coupled_caveat]));
  return [...byHost.values()].map((caveat) => `Coupled runs: ${caveat}`);
}

/** The first two cells of a table's row. The standing's `reason` says why it has no rank. */
function nameCells(standing, row, withTrack = false) {
  const name = [
    modelLink(row),
    el("small.by", {}, [withTrack && `track ${row.track}`, byline(row)].filter(Boolean).join(" · ")),
    standing.reason && el("small.reason", {}, standing.reason),
  ];
  return [
    el("td", { "data-key": "rank" }, rankBadge(standing)),
    el("th.text", { scope: "row", "data-key": "model" }, name),
  ];
}

/** The skill and its interval on the scale from 0 to 1. */
function skillBar(skill, low, high) {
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
  title: "Offline skill",
  hint: "95 % interval",
  text: true,
  value: (row) => row.skill,
  cell: (row) => [
    el("strong", {}, fixed(row.skill)),
    " ",
    el("span.bounds", {}, bounds(row.skill_low, row.skill_high)),
    skillBar(row.skill, row.skill_low, row.skill_high),
    small(counted(row.seeds, "seed")),
  ],
  latex: (row) => `${skillText(row)} (${counted(row.seeds, "seed")})`,
};

const STATUS = {
  key: "status",
  title: "Status",
  text: true,
  value: (row) => Object.keys(board().statuses).indexOf(row.status),
  cell: statusCell,
  latex: (row) => [row.status, runsChecked(row), row.flag && "flagged"].filter(Boolean).join(", "),
};

const ONLINE_SKILL = {
  key: "online",
  title: "Online skill",
  hint: "95 % interval",
  text: true,
  value: (row) => row.online_skill,
  cell: (row) => [
    el("strong", {}, fixed(row.online_skill)),
    " ",
    el("span.bounds", {}, bounds(row.online_skill_low, row.online_skill_high)),
    skillBar(row.online_skill, row.online_skill_low, row.online_skill_high),
  ],
  latex: onlineText,
};

const onVal = ({ online_split: split }) => (split === "test" ? "" : ` on ${split}`);
/** Outside its own table, an online skill needs its rank and its protocol beside it. */
const onlinePlace = (row) =>
  `${row.online_rank ? `rank ${rankText(onlineStanding(row))}` : "unranked"}, ${row.online_protocol}${onVal(row)}`;
const ONLINE = {
  key: "online",
  title: "Online skill",
  hint: "in a host",
  value: (row) => row.online_skill,
  cell: (row) => [
    fixed(row.online_skill),
    small(bounds(row.online_skill_low, row.online_skill_high)),
    small(onlinePlace(row)),
  ],
  latex: (row) => `${onlineText(row)} (${onlinePlace(row)})`,
};

const STABILITY = {
  key: "stability",
  title: "Stability",
  hint: "coupled, or in columns",
  text: true,
  missing: "not run",
  value: (row) => {
    if (!row.stability) return null;
    const lasted = row.online_days_survived ?? row.coupled_days;
    const within = lasted == null ? 1 - (row.blow_up_share ?? 1 - row.survival) : 1 - 1 / (1 + lasted);
    return 2 * STABILITIES.indexOf(row.stability) + within;
  },
  cell: stabilityCell,
  latex: (row) => `${row.stability} (${row.stability_brief})`,
};

const SIZE = {
  key: "size",
  title: "Size",
  hint: "parameters",
  rising: true,
  value: (row) => row.parameters,
  cell: (row) => compact(row.parameters),
};

const offlinePlace = (row) => (row.rank ? `rank ${rankText(row)}` : "unranked");
const ONLINE_FIGURES = [
  {
    ...STABILITY,
    title: "Coupled runs",
    hint: "outcome",
    missing: "untested",
    value: (row) => (row.coupled_outcome ? STABILITY.value(row) : null),
  },
  {
    key: "climate",
    title: "Temperature",
    hint: "error, K",
    rising: true,
    value: (row) => row.online_error,
    cell: (row) => [
      fixed(row.online_error, 2),
      small(`climatology ${fixed(row.online_error_climatology, 2)}`),
    ],
    latex: (row) =>
      `${fixed(row.online_error, 2)} (climatology ${fixed(row.online_error_climatology, 2)})`,
  },
  {
    key: "skill",
    title: "Offline skill",
    hint: "on its track",
    value: (row) => row.skill,
    cell: (row) => [fixed(row.skill), small(offlinePlace(row))],
    latex: (row) => `${fixed(row.skill)} (${offlinePlace(row)}, ${counted(row.seeds, "seed")})`,
  },
  SIZE,
];

const ensembleWords = ({ members, spread_error_ratio }) =>
  members ? [counted(members, "member"), `spread ${fixed(spread_error_ratio, 2)}`] : [];

const FIGURES = [
  ONLINE,
  {
    key: "crps",
    title: "CRPS skill",
    hint: "counts spread",
    value: (row) => row.crps_skill,
    missing: (row) => row.crps_note ?? NONE,
    cell: (row) => [
      fixed(row.crps_skill),
      small(row.crps_note ? "older entry" : bounds(row.crps_skill_low, row.crps_skill_high)),
      ...ensembleWords(row).map((words) => small(words)),
    ],
    latex: (row) =>
      `${fixed(row.crps_skill)} ${bounds(row.crps_skill_low, row.crps_skill_high)}` +
      (row.members ? ` (${ensembleWords(row).join(", ")})` : ""),
  },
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
    latex: (row) => `${fixed(row.worst_regime_r2)} (${row.worst_regime})`,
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
    latex: (row) =>
      fixed(row.warm_skill) + (row.warm_share == null ? "" : ` (keeps ${fixed(100 * row.warm_share, 0)} %)`),
  },
  {
    key: "sign",
    title: "Right sign",
    hint: "share of values",
    value: (row) => row.sign_accuracy,
    cell: (row) => [percent(row.sign_accuracy), small(`guessing ${percent(row.sign_reference)}`)],
    latex: (row) => `${percent(row.sign_accuracy)} (guessing ${percent(row.sign_reference)})`,
  },
  STABILITY,
  {
    key: "error",
    title: "Rollout error",
    hint: "1 = mean state",
    rising: true,
    value: (row) => row.error_ratio,
    cell: (row) => [fixed(row.error_ratio, 2), small(`after ${days(row.rollout_days)}`)],
    latex: (row) => `${fixed(row.error_ratio, 2)} (after ${days(row.rollout_days)})`,
  },
  SIZE,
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
    latex: (row) => `${compact(row.columns_per_second)} (batch ${whole(row.batch_size)})`,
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
  const filled = (column) => table.rows.some((row) => column.value(row) != null);
  if (table.online)
    return [ONLINE_SKILL, STATUS, ...[...ONLINE_FIGURES, speedColumn(machine)].filter(filled)];
  if (set === "r2") return [SKILL, STATUS, ...table.variables.map(r2Column)];
  const bars = {
    key: "r2",
    title: "R²",
    hint: "by variable",
    text: true,
    cell: (row) => r2Bars(row, table.variables),
  };
  return [SKILL, STATUS, bars, ...[...FIGURES, speedColumn(machine)].filter(filled)];
}
