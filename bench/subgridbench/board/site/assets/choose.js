// "Which model should I use?" It recommends by the online ranking alone.
"use strict";

const DOT = { smallest: 7, largest: 24 }; // pixels
const NO_ADVICE =
  "No entry here has been coupled under a protocol, so this page recommends none. Offline skill does not tell you what climate a model makes, or whether it crashes.";

const speedOn = (machine) => speedColumn(machine).value;
const beatsClimatology = (row) => row.online_skill_low > 0;
const isUsable = (row) => row.online_rank && !row.flag && beatsClimatology(row);

/** The usable rows that share the best rank among them. */
function recommended(rows) {
  const usable = rows.filter(isUsable);
  return usable.filter((row) => row.online_rank === usable[0].online_rank);
}

function advice(row, best) {
  if (best.includes(row)) return el("strong", {}, "Recommended");
  if (row.flag) return "It may have seen the test set.";
  if (row.online_rank) {
    return beatsClimatology(row)
      ? [modelLink(best[0]), " ranks higher."]
      : "Its climate is not clearly better than with fixed mean tendencies.";
  }
  if (row.coupled_outcome === "crashed") return `It crashed ${row.coupled_brief}.`;
  if (row.online_standing === "unranked") return onlineStanding(row).reason;
  if (row.coupled_outcome) return "Its run was made under no protocol, so it cannot be compared.";
  const columns = row.verdict === "unstable" ? " It blows up in single columns." : "";
  return `It has not been coupled, so it may crash.${columns}`;
}

function picks(rows, best, machine) {
  if (!best.length)
    return warning("No entry here has an online rank and a climate that beats fixed mean tendencies.");
  const speed = speedOn(machine);
  const fastest = (some) => some.filter(speed).sort((a, b) => speed(b) - speed(a))[0];
  const withSpeed = (row) => `${compact(speed(row))} columns/s, online skill ${onlineText(row)}`;
  const [ofBest, ofAll] = [best, rows.filter(isUsable)].map(fastest);
  const tiles = [
    ["Best climate", best[0], (row) => `online skill ${onlineText(row)}`],
    ["Fastest of those tied with it", ofBest !== best[0] && ofBest, withSpeed],
    ["Fastest that beats fixed mean tendencies", !best.includes(ofAll) && ofAll, withSpeed],
  ].filter(([, row]) => row);
  const tile = ([title, row, text]) =>
    el(
      "div",
      {},
      el("dt", {}, title),
      el("dd", {}, modelLink(row), " ", statusCell(row), small(`track ${row.track}, ${text(row)}`)),
    );
  return el("dl.tiles", {}, tiles.map(tile));
}

function choiceChart(rows, machine) {
  const padded = (values) => {
    const [least, most] = [Math.min(...values), Math.max(...values)];
    return [least - 0.1 * (most - least) - 0.01, most + 0.1 * (most - least) + 0.01];
  };
  const xaxis = { title: "offline skill", range: padded(rows.map((row) => row.skill)) };
  const ends = rows.flatMap((row) => [row.online_skill_low, row.online_skill_high]);
  const yaxis = { title: "online skill", range: padded(ends) };
  const corners = labelCorners(
    rows.slice(0, FEW_POINTS),
    xaxis.range,
    yaxis.range,
    (row) => row.skill,
    (row) => row.online_skill,
  );
  const speed = speedOn(machine);
  const logs = rows.map(speed).filter(Boolean).map(Math.log);
  const [slowest, fastest] = [Math.min(...logs), Math.max(...logs)];
  const share = (row) =>
    speed(row) ? (Math.log(speed(row)) - slowest) / (fastest - slowest || 1) : 0;
  const hover = (row) => [
    row.name,
    `online skill ${onlineText(row)}`,
    `offline skill ${skillText(row)}, track ${row.track}`,
    speed(row) ? `${whole(speed(row))} columns/s` : "not timed on this hardware",
  ];
  const points = {
    x: rows.map((row) => row.skill),
    y: rows.map((row) => row.online_skill),
    customdata: rows.map((row) => row.id),
    text: rows.map((row) => (corners.has(row) ? plain(shortened(row.name)) : "")),
    textposition: rows.map((row) => corners.get(row) ?? "top right"),
    hovertext: rows.map((row) => hover(row).map(plain).join("<br>")),
    hoverinfo: "text",
    mode: "markers+text",
    marker: {
      color: colour("accent"),
      opacity: 0.75,
      size: rows.map((row) => DOT.smallest + (DOT.largest - DOT.smallest) * share(row)),
    },
    error_y: {
      array: rows.map((row) => row.online_skill_high - row.online_skill),
      arrayminus: rows.map((row) => row.online_skill - row.online_skill_low),
      color: colour("accent"),
      thickness: 1,
      width: 3,
    },
  };
  const open = (id) => (location.hash = address("model", { id }));
  return [
    el(
      "div.sheet.padded",
      {},
      chart("large", "Online against offline skill", [points], { xaxis, yaxis }, open),
    ),
    note(
      "These are the models that have an online rank and an offline skill. Higher is better, the bars are 95 % intervals, and a larger dot is a faster model.",
    ),
  ];
}

function chooseView(params) {
  const online = findOnline(params);
  const table = online ?? findTable(params);
  const machine = machineOf(table, params);
  const rows = online ? online.rows : tracksOf(table).flatMap((each) => each.rows);
  const best = recommended(rows);
  const plotted = rows.filter((row) => row.online_rank && row.skill != null);
  const listed = {
    header: ["model", "advice", "status", "online skill", "offline skill", "columns/s"],
    text_columns: 3,
    rows: rows.map((row) => [
      [modelLink(row), small(`track ${row.track}`)],
      el("div.advice", {}, advice(row, best)),
      statusCell(row),
      [fixed(row.online_skill), small(bounds(row.online_skill_low, row.online_skill_high))],
      fixed(row.skill),
      compact(speedOn(machine)(row)),
    ]),
    note: board().caveat,
  };
  return {
    title: `Which model should I use on ${table.label}?`,
    content: [
      datasetHeader(table, "choose"),
      el("div.controls", {}, online && contestMenu(online), machineMenu(table, machine)),
      unknownChoices(params, placeChoices(table)),
      online ? picks(rows, best, machine) : warning(NO_ADVICE),
      online && note(`This advice rests on the runs of the ${online.online.title}.`),
      hostCaveats(rows).map((text) => note(text)),
      table.simulated && note(SIMULATED),
      plotted.length > 1 && choiceChart(plotted, machine),
      section("Every entry", textTable({ ...listed, stacks: true })),
    ],
  };
}

views.set("choose", chooseView);
