// Two entries of one dataset, side by side.
"use strict";

function pairedSection(paired, [a, b]) {
  if (paired.reason) return warning(`There is no paired difference: ${paired.reason}.`);
  const line = (name, each) => [
    name,
    fixed(each.a),
    fixed(each.b),
    `${fixed(each.difference)} ${bounds(each.low, each.high)}`,
    each.better,
  ];
  const { skill } = paired;
  const outcome = skill.better
    ? [
        el("bdi", {}, (skill.better === "A" ? a : b).name),
        ` (${skill.better}) has the higher offline skill, and the 95 % interval of the difference excludes zero.`,
      ]
    : skill.low == null
      ? "There are too few blocks of time for an interval."
      : skill.low > 0 || skill.high < 0
        ? `The leading model was trained with one seed, and its lead is smaller than the usual difference between seeds (${fixed(paired.spread)}).`
        : "Their offline skills cannot be told apart: the 95 % interval of the difference includes zero.";
  return [
    el("p.outcome", {}, outcome),
    textTable({
      header: ["", "A", "B", "A − B [95 %]", "better"],
      rows: [
        line("skill", skill),
        ...paired.variables.map(([name, each]) => line(`R² ${name}`, each)),
      ],
      note: `Both models are compared on the same ${counted(paired.blocks, "block")} of time, with ${paired.seeds.join(" and ")} seeds. The interval covers the scatter between seeds only for a model that has several.`,
    }),
  ];
}

const contestOf = (row) =>
  `the protocol ${row.online_protocol} on ${row.online_split} in ${row.online_host} version ${row.online_host_version}`;

function sideBySide(entries) {
  const rows = entries.map(({ row }) => row);
  const title = (column) => `${column.title}${column.hint ? ` (${column.hint})` : ""}`;
  const filled = [...new Set([ONLINE, STABILITY, SKILL, STATUS, ...FIGURES])].filter((column) =>
    rows.some((row) => column.value(row) != null),
  );
  const speed = (row) => [cellOf(speedColumn(row.machine), row), small(row.machine), small(ratioText(row))];
  const apart = rows.every((row) => row.machine) && rows[0].machine !== rows[1].machine;
  const contests = new Set(rows.filter((row) => row.online_protocol).map(contestOf));
  return textTable({
    header: ["", ...rows.map((row, index) => [`${"AB"[index]}: `, modelLink(row)])],
    rows: [
      ...filled.map((column) => [title(column), ...rows.map((row) => cellOf(column, row))]),
      [
        "Offline rank",
        ...entries.map(({ table, row }) => [
          rankText(row),
          small(row.rank ? `track ${table.track}` : row.unranked.join("; ")),
        ]),
      ],
      [title(speedColumn()), ...rows.map(speed)],
    ],
    text_columns: 3,
    note: [
      contests.size > 1 &&
        `Their coupled runs cannot be compared, as they are of ${[...contests].join(" and of ")}. `,
      apart && "The two were timed on different hardware, so their speeds cannot be compared.",
    ],
  });
}

/**
 * The figures that both pages have. Two share their axes only if all but the models' own lines is
 * the same, and each model then keeps its own finding. Fields share only their colour scale.
 */
function sharedFigures(pages, rows) {
  const [mine, theirs] = pages.map((page) =>
    page.sections.flatMap((each) => each.blocks).filter((each) => each.panels),
  );
  const names = rows.map((row, index) => `${"AB"[index]}: ${row.name}`);
  const own = (panel, index) =>
    panel.lines.filter((line) => !line.reference).map((line) => ({ ...line, label: names[index] }));
  const setting = ({ caption, panels }) =>
    JSON.stringify([
      caption,
      panels.map(({ lines, ...axes }) => [axes, lines.filter((line) => line.reference)]),
    ]);
  return mine.flatMap((first) => {
    const second = theirs.find((each) => each.title === first.title);
    if (!second) return [];
    const both = [first, second];
    if (first.panels[0].field || setting(first) !== setting(second)) {
      const limit = ({ title }) =>
        Math.max(...both.flatMap(({ panels }) => panels.filter((each) => each.title === title)).map(({ field }) => largest(field)));
      const scaled = (panel) => (panel.field ? { ...panel, field: { ...panel.field, limit: limit(panel) } } : panel);
      return [
        first.caption !== second.caption &&
          warning(`${first.title}: the two models had different tests, so compare these plots with care.`),
        ...both.map((each, index) =>
          figure({ ...each, title: `${each.title}, ${names[index]}`, panels: each.panels.map(scaled) }),
        ),
      ].filter(Boolean);
    }
    const panels = first.panels.map((panel, index) => ({
      ...panel,
      lines: [
        ...own(panel, 0),
        ...own(second.panels[index], 1),
        ...panel.lines.filter((line) => line.reference),
      ],
    }));
    const finding = both.map((each, index) => el("span.finding", {}, el("bdi", {}, names[index]), `. ${each.finding}`));
    return [figure({ ...first, panels, finding })];
  });
}

async function compareView({ a, b }) {
  const entries = [a, b].map(findEntry);
  const [{ table }, { table: other }] = entries;
  if (table.dataset !== other.dataset)
    throw new Error("These entries are on different datasets, so they cannot be compared.");
  const rows = entries.map(({ row }) => row);
  const [paired, ...pages] = await Promise.all([
    pairedDifference(...rows),
    load(`entries/${a}`),
    load(`entries/${b}`),
  ]);
  const tracks = tracksOf(table);
  const options = tracks.flatMap((each) =>
    each.rows.map((row) => [row.id, tracks.length > 1 ? `${row.name} (${each.track})` : row.name]),
  );
  const warnings = new Set([
    ...(table === other
      ? []
      : [
          `The tracks are ${table.track} and ${other.track}: the models may have seen different inputs.`,
        ]),
    ...rows
      .filter((row) => !row.rank)
      .map((row) => `${row.name} is unranked: ${row.unranked.join("; ")}.`),
    ...rows
      .filter((row) => row.online_standing === "unranked")
      .map((row) => `${row.name} has no online rank: ${row.online_unranked.join("; ")}.`),
    ...hostCaveats(rows),
    ...pages.flatMap((page, index) => [
      ...page.warnings,
      ...page.model.faults.map((fault) => `${rows[index].name}: ${fault}`),
    ]),
  ]);
  const sameData = rows[0].fingerprint === rows[1].fingerprint && rows[0].split === rows[1].split;
  const figures = sameData ? sharedFigures(pages, rows) : [];
  return {
    title: `${rows[0].name} and ${rows[1].name} on ${table.label}`,
    content: [
      backTo(table),
      el(
        "h1",
        {},
        el("bdi", {}, rows[0].name),
        el("span.absent", {}, " and "),
        el("bdi", {}, rows[1].name),
      ),
      el(
        "div.controls",
        {},
        menu("a", "A", options, a),
        menu("b", "B", options, b),
        el("a.button.quiet", { id: "swap", href: changed({ a: b, b: a }) }, "Swap"),
      ),
      [...warnings].map(warning),
      el(
        "div.halves",
        {},
        section("Side by side", sideBySide(entries)),
        section("Paired difference, offline", pairedSection(paired, rows)),
      ),
      figures.length > 0 && section("Curves", figures),
    ],
  };
}

views.set("compare", compareView);
