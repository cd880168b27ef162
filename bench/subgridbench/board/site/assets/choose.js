// "Which model should I use?": skill, coupled error and speed together.
"use strict";

const DOT = { smallest: 7, largest: 24 }; // pixels

/** The lengths of the coupled runs, the commonest first. Errors compare only at one length. */
function runLengths(rows) {
  const lengths = rows.map((row) => row.coupled_window_days).filter(Boolean);
  const count = (length) => lengths.filter((each) => each === length).length;
  return [...new Set(lengths)].sort((a, b) => count(b) - count(a) || b - a);
}

/** A coupled run of a month or more says more than the column tests do. */
const longRun = (row) => row.coupled_days >= 30;

/** What an entry offers: three measures in which more is better, or null where one is unknown. */
function offer(row, length, machine) {
  return {
    row,
    skill: row.skill,
    climate: length && row.coupled_window_days === length ? -row.coupled_error : null,
    speed: machine && row.machine === machine ? row.columns_per_second : null,
    fails: row.coupled_days < row.coupled_days_asked || (row.verdict === "unstable" && !longRun(row)),
  };
}

/** Whether `a` is known to be as good as `b` in every measure, and better in one. */
function outdoes(a, b, measures) {
  const known = measures.every((key) => a[key] != null && b[key] != null);
  const asGood = known && measures.every((key) => a[key] >= b[key]);
  return !a.fails && !a.row.flag && asGood && measures.some((key) => a[key] > b[key]);
}

function advice(own, offers, measures) {
  if (own.row.coupled_days < own.row.coupled_days_asked) return "Its coupled run failed.";
  if (own.fails) return "It blows up in the column tests.";
  if (own.row.flag) return "It may have seen the test set.";
  if (own.skill <= 0) return "It has no skill.";
  const better = offers.find((other) => outdoes(other, own, measures));
  if (better) return [modelLink(better.row), " is as good in every measure."];
  if (measures.some((key) => own[key] == null)) return "It has not been measured in every way.";
  return el("strong", {}, "Worth considering");
}

function picks(offers, length) {
  const usable = offers.filter((each) => !each.fails && !each.row.flag && each.skill > 0);
  const best = (key, among = usable) =>
    among.filter((each) => each[key] != null).sort((a, b) => b[key] - a[key])[0]?.row;
  const skilful = best("skill");
  const nearly = usable.filter((each) => each.skill >= 0.9 * skilful.skill);
  const tiles = [
    ["Best offline, of those that do not blow up", skilful, (row) => `skill ${fixed(row.skill)}`],
    [
      "Best climate",
      best("climate"),
      (row) => `${fixed(row.coupled_error, 2)} K over ${days(length)}`,
    ],
    [
      "Fastest with 90 % of the best skill",
      best("speed", nearly),
      (row) => `${compact(row.columns_per_second)} columns/s, skill ${fixed(row.skill)}`,
    ],
  ].filter(([, row]) => row);
  if (!tiles.length) return warning("Every entry here blows up or has no skill.");
  const tile = ([title, row, text]) =>
    el("div", {}, el("dt", {}, title), el("dd", {}, modelLink(row), small(text(row))));
  return el("dl.tiles", {}, tiles.map(tile));
}

function choiceChart(offers, length) {
  const rows = offers.map((each) => each.row);
  const padded = (values) => {
    const [least, most] = [Math.min(...values), Math.max(...values)];
    return [least - 0.1 * (most - least) - 0.01, most + 0.1 * (most - least) + 0.01];
  };
  const floor = rows.find((row) => row.coupled_noise_floor != null)?.coupled_noise_floor;
  const xaxis = {
    title: `temperature error of the coupled run, mean of ${days(length)} (K)`,
    range: padded([floor ?? 0, ...rows.map((row) => row.coupled_error)]),
  };
  const skills = rows.map((row) => Math.max(LOWEST_SKILL, row.skill));
  const yaxis = { title: "offline skill", range: padded(skills) };
  const named = rows.slice(0, FEW_POINTS);
  const corners = labelCorners(named, xaxis.range, yaxis.range, (row) => row.coupled_error);
  const speeds = offers.filter((each) => each.speed).map((each) => Math.log(each.speed));
  const [slowest, fastest] = [Math.min(...speeds), Math.max(...speeds)];
  const share = (speed) => (speed ? (Math.log(speed) - slowest) / (fastest - slowest || 1) : 0);
  const hover = ({ row, speed }) => [
    row.name,
    `skill ${skillText(row)}`,
    `coupled error ${fixed(row.coupled_error, 2)} K`,
    speed ? `${whole(speed)} columns/s` : "not timed on this hardware",
  ];
  const points = {
    x: rows.map((row) => row.coupled_error),
    y: rows.map((row) => row.skill),
    customdata: rows.map((row) => row.id),
    text: rows.map((row) => (corners.has(row) ? plain(shortened(row.name)) : "")),
    textposition: rows.map((row) => corners.get(row) ?? "top right"),
    hovertext: offers.map((each) => hover(each).map(plain).join("<br>")),
    hoverinfo: "text",
    mode: "markers+text",
    marker: {
      color: colour("accent"),
      opacity: 0.75,
      symbol: offers.map((each) => (each.row.verdict === "unstable" ? "circle-open" : "circle")),
      size: offers.map(({ speed }) => DOT.smallest + (DOT.largest - DOT.smallest) * share(speed)),
    },
  };
  const line = { color: colour("muted"), dash: "dash", width: 1 };
  const noise = { x: [floor, floor], y: yaxis.range, mode: "lines", hoverinfo: "skip", line };
  const open = (id) => (location.hash = address("model", { id }));
  return [
    el(
      "div.sheet.padded",
      {},
      chart("large", "Skill against coupled error", [floor ? noise : {}, points], { xaxis, yaxis }, open),
    ),
    note(
      "The top left is best. A larger dot is a faster model, and an open one blows up in the column tests.",
      floor && " The dashed line is the noise floor: the error that a perfect model would still have, because its weather differs.",
    ),
  ];
}

function chooseView(params) {
  const table = findTable(params);
  const machine = machineOf(table, params);
  const rows = table.rows.filter((row) => row.rank);
  const lengths = runLengths(rows);
  const length = lengths.find((each) => String(each) === params.days) ?? lengths[0];
  const choices = lengths.map((each) => [String(each), days(each)]);
  const offers = rows.map((row) => offer(row, length, machine));
  const measures = ["skill", length && "climate", machine && "speed"].filter(Boolean);
  const coupledCell = ({ row, climate }) => {
    if (row.coupled_days == null) return absent("not run");
    if (row.coupled_error == null) return `failed after ${days(row.coupled_days)}`;
    return climate == null ? absent(`ran ${days(row.coupled_window_days)}`) : fixed(row.coupled_error, 2);
  };
  const listed = {
    header: ["model", "advice", "stability", "skill [95 %]", "coupled error (K)", "columns/s"],
    text_columns: 3,
    rows: offers.map((each) => [
      modelLink(each.row),
      advice(each, offers, measures),
      each.row.verdict ?? absent("not run"),
      skillText(each.row),
      coupledCell(each),
      compact(each.speed),
    ]),
    note: "The advice compares the values as they stand. A small difference may be due to the seed or the weather, so compare two close entries before you choose.",
  };
  const coupled = offers.filter((each) => each.climate != null);
  return {
    title: `Which model should I use on ${table.label}?`,
    content: [
      datasetHeader(table, "choose"),
      el(
        "div.controls",
        {},
        machineMenu(table, machine),
        lengths.length > 1 && menu("days", "Coupled runs of", choices, String(length)),
      ),
      rows.length
        ? [
            picks(offers, length),
            hostCaveats(rows).map((text) => note(text)),
            coupled.length
              ? choiceChart(coupled, length)
              : note(
                  "No entry here has finished a coupled run, so this page cannot say which gives the best climate. Offline skill alone does not tell you that.",
                ),
            section("Every ranked entry", textTable(listed)),
          ]
        : el("p.empty", {}, "No entry here is ranked."),
    ],
  };
}

views.set("choose", chooseView);
