// Skill against speed, on one machine at a time.
"use strict";

const FEW_POINTS = 40;
const LOWEST_SKILL = -0.25; // skill is unclipped, and one wild entry would flatten the rest
const LABEL = { letter: 6.5, height: 15, gap: 6, longest: 24 }; // pixels, but for the count of letters

const shortened = (name) =>
  name.length > LABEL.longest ? `${name.slice(0, LABEL.longest - 1)}…` : name;

/** A map from row to a corner where its name covers no other. Earlier rows choose first. */
function labelCorners(rows, xRange, yRange, xOf, yOf) {
  const width = Math.min(innerWidth, 1400) - 130;
  const height = Math.min(innerWidth, 480) - 60;
  const share = (value, [low, high]) => (value - low) / (high - low);
  const spots = rows.map((row) => [
    width * share(xOf(row), xRange),
    height * share(yOf(row), yRange),
  ]);
  const taken = spots.map(([x, y]) => ({ x: x - 4, y: y - 4, wide: 8, tall: 8 }));
  const overlap = (a, b) =>
    a.x < b.x + b.wide && b.x < a.x + a.wide && a.y < b.y + b.tall && b.y < a.y + a.tall;
  const corners = new Map();
  rows.forEach((row, index) => {
    const [x, y] = spots[index];
    const wide = LABEL.letter * shortened(row.name).length;
    for (const corner of ["top right", "bottom left", "top left", "bottom right"]) {
      const box = {
        x: corner.endsWith("right") ? x + LABEL.gap : x - LABEL.gap - wide,
        y: corner.startsWith("top") ? y + LABEL.gap : y - LABEL.gap - LABEL.height,
        wide,
        tall: LABEL.height,
      };
      const side = corner.endsWith("right") ? 1 : -1;
      // A name that starts over a neighbour would read as the neighbour's.
      const misleads = spots.some(
        ([u, v]) => side * (u - x) > 2 && Math.hypot(u - x, v - y) < 2 * LABEL.height,
      );
      if (
        misleads ||
        box.x < 0 ||
        box.x + wide > width ||
        taken.some((other) => overlap(box, other))
      )
        continue;
      taken.push(box);
      corners.set(row, corner);
      break;
    }
  });
  return corners;
}

function frontierChart(rows, front, machine) {
  const behind = rows.filter((row) => !row.front);
  const few = rows.length <= FEW_POINTS;
  const xaxis = speedAxis(rows.map((row) => row.columns_per_second));
  const least = Math.max(LOWEST_SKILL, Math.min(...rows.map((row) => row.skill_low ?? row.skill)));
  const most = Math.max(least, ...rows.map((row) => row.skill_high ?? row.skill));
  const margin = 0.08 * (most - least) + 0.01;
  const yaxis = { title: "offline skill", range: [least - margin, most + margin] };
  const corners = labelCorners(
    few ? [...front, ...behind] : front,
    xaxis.range,
    yaxis.range,
    (row) => Math.log10(row.columns_per_second),
    (row) => row.skill,
  );
  const hover = (row) => [
    row.name,
    `skill ${skillText(row)}`,
    `${whole(row.columns_per_second)} columns/s at batch ${whole(row.batch_size)}`,
  ];
  const points = (some, color, marked) => ({
    x: some.map((row) => row.columns_per_second),
    y: some.map((row) => row.skill),
    customdata: some.map((row) => row.id),
    text: some.map((row) => (corners.has(row) ? plain(shortened(row.name)) : "")),
    textposition: some.map((row) => corners.get(row) ?? "top right"),
    textfont: { color },
    hovertext: some.map((row) => hover(row).map(plain).join("<br>")),
    hoverinfo: "text",
    mode: "markers+text",
    marker: { color, size: marked ? 9 : 5, opacity: marked ? 1 : 0.5 },
    error_y: {
      visible: marked,
      array: some.map((row) => (row.skill_high ?? row.skill) - row.skill),
      arrayminus: some.map((row) => row.skill - (row.skill_low ?? row.skill)),
      color,
      thickness: 1,
      width: 3,
    },
  });
  const best = points(front, colour("accent"), true);
  const line = { shape: "vh", width: 1.5, color: colour("accent") };
  const steps = { x: best.x, y: best.y, mode: "lines", hoverinfo: "skip", opacity: 0.5, line };
  const open = (id) => (location.hash = address("model", { id }));
  return chart(
    "large",
    `Skill against speed on ${machine}`,
    [points(behind, colour("muted"), few), steps, best],
    { xaxis, yaxis },
    open,
  );
}

function frontierView(params) {
  const table = findTable(params);
  const machine = machineOf(table, params);
  const rows = table.rows.filter((row) => row.rank && machine && row.machine === machine);
  const front = rows
    .filter((row) => row.front)
    .sort((a, b) => a.columns_per_second - b.columns_per_second);
  const left = table.rows.length - rows.length;
  const below = rows.filter((row) => row.skill < LOWEST_SKILL).length;
  const listed = {
    header: ["model", "offline skill [95 %]", "columns/s", "batch size", "status"],
    rows: front.map((row) => [
      [modelLink(row), stabilityNote(row)],
      skillText(row),
      compact(row.columns_per_second),
      whole(row.batch_size),
      statusCell(row),
    ]),
    stacks: true,
  };
  return {
    title: `Skill against speed on ${table.label}`,
    content: [
      datasetHeader(table, "speed"),
      el("div.controls", {}, machineMenu(table, machine)),
      unknownChoices(params, placeChoices(table)),
      rows.length
        ? [
            el("div.sheet.padded", {}, frontierChart(rows, front, machine)),
            note(
              "The line joins the models that no other beats in both speed and skill (the Pareto front). The bars are 95 % intervals, which the line ignores. Click a point to open its model. Speeds are as submitted, in plain float32 without compilation. ",
              below > 0 &&
                `The axis does not reach ${counted(below, "entry", "entries")} with a skill under ${LOWEST_SKILL}. `,
              left > 0 &&
                `The plot leaves out ${counted(left, "entry", "entries")}, unranked or not timed on this hardware.`,
            ),
            section("On the Pareto front", textTable(listed)),
          ]
        : el(
            "p.empty",
            {},
            machine ? "No ranked entry was timed on this hardware." : "No entry here was timed.",
          ),
    ],
  };
}

views.set("speed", frontierView);
