// The page of one entry.
"use strict";

const RUNS_CHECKED = {
  replayed: " The first steps of each coupled run were replayed.",
  repeated: " The whole protocol of coupled runs was repeated.",
  unchecked: " Its coupled runs were not checked.",
};

function block(data) {
  if (data.facts) return facts(data.facts);
  return data.panels ? figure(data) : textTable(data);
}

const chapter = (title, open, content) =>
  el("details", { open }, el("summary", {}, el("h2", {}, title)), el("div.blocks", {}, content));

// Paper has the whole page. This listener captures, so that the plots find their chapters open.
let openedForPrint = [];
addEventListener(
  "beforeprint",
  () => {
    openedForPrint = [...document.querySelectorAll(".chapters > details:not([open])")];
    for (const each of openedForPrint) each.open = true;
  },
  { capture: true },
);
addEventListener("afterprint", () => {
  for (const each of openedForPrint) each.open = false;
});

function tiles(row) {
  const tile = (column) =>
    el(
      "div",
      {},
      el("dt", {}, column.title, small(column.hint)),
      el("dd", {}, column.cell(row), column.key === "speed" && small(row.machine)),
    );
  const known = [...new Set([ONLINE, STABILITY, SKILL, ...FIGURES]), speedColumn(row.machine)].filter(
    (column) => column.value(row) != null,
  );
  return el("dl.tiles", {}, known.map(tile));
}

function cardFacts(row, { card, model, verification, created, harness_version: version }) {
  const { trained } = model;
  const checked =
    verification &&
    ` ${verification.note} That was on ${verification.created.slice(0, 10)}, with ${verification.hardware}.`;
  return facts([
    [
      "Status",
      [statusBadge(row), ` ${board().statuses[row.status]}`, checked, RUNS_CHECKED[row.status_online], small(board().caveat)],
    ],
    ["Flagged", row.flag && `It may have seen the test set: ${row.flag}.`],
    ["Link", card.link && outsideLink(card.link)],
    ["Get the model", card.model_url && outsideLink(card.model_url)],
    ["Built from", card.baseline && `the baseline ${card.baseline}`],
    ["Licence", card.licence],
    ["Training data", card.training_data],
    ["Training cost", card.training_cost],
    [
      "Training run",
      trained &&
        `${trained.steps ? counted(trained.steps, "step") : "a direct fit,"} with seed ${trained.seed}${row.seeds > 1 ? ` (the first of ${row.seeds} seeds)` : ""}${trained.size ? `, size ${trained.size}` : ""}`,
    ],
    ["Constraints", model.constraints.join(", ")],
    ["Ensemble", model.members && counted(model.members, "member")],
    ["Notes", card.notes],
    ["Model hash", el("code", {}, row.sha256)],
    ["Data fingerprint", el("code", {}, row.fingerprint)],
    ["Scored", `${created.slice(0, 10)} on the ${row.split} split, with subgridbench ${version}`],
  ]);
}

async function modelView({ id }) {
  const { table, row } = findEntry(id);
  const page = await load(`entries/${id}`);
  const rival = [table, ...tracksOf(table)]
    .flatMap((each) => each.rows)
    .find((each) => each !== row);
  const ranked = table.rows.filter((each) => each.rank).length;
  const elsewhere = board().tables.flatMap((other) =>
    other.rows
      .filter((each) => each !== row && each.name === row.name && byline(each) === byline(row))
      .map((each) =>
        el(
          "li",
          {},
          el(
            "a",
            { href: address("model", { id: each.id }) },
            datasetName(other),
            ` · track ${other.track}`,
          ),
        ),
      ),
  );
  // The scorecard, or else the offline skill, leads. The rest is folded.
  const chapters = page.sections.map(({ title, blocks }, index) =>
    chapter(title, index === 0, blocks.map(block)),
  );
  const citing = [
    note("These commands make this result again."),
    el("pre", { tabindex: 0 }, el("code", {}, page.commands)),
    note("This BibTeX cites the model, the dataset and the release that scored it."),
    el("pre", { tabindex: 0 }, el("code", {}, page.bibtex)),
  ];
  return {
    title: `${row.name} on ${table.label}`,
    content: [
      backTo(table),
      el("h1", {}, el("bdi", {}, row.name)),
      row.authors.length > 0 && el("p.authors", {}, byline(row)),
      page.model.description && el("p.lead", {}, page.model.description),
      el(
        "p.actions",
        {},
        row.online_rank && el("span", {}, "Online rank ", rankBadge(onlineStanding(row))),
        row.rank && el("span", {}, "Offline rank ", rankBadge(row), ` of ${whole(ranked)}`),
        statusBadge(row),
        rival &&
          el("a.button.quiet", { href: address("compare", { a: id, b: rival.id }) }, "Compare"),
        el("a.button.quiet", { href: `entries/${id}.json`, download: true }, "Download the result"),
      ),
      row.online_standing === "unranked" && warning(onlineStanding(row).reason),
      !row.rank && warning(`No offline rank: ${row.unranked.join("; ")}.`),
      tiles(row),
      table.simulated && note(SIMULATED),
      [...page.warnings, ...page.model.faults].map(warning),
      el(
        "div.chapters",
        {},
        chapters.toSpliced(1, 0, chapter("Model card", true, cardFacts(row, page))),
        chapter("Reproduce and cite", false, citing),
        elsewhere.length > 0 &&
          chapter("On other datasets and tracks", false, el("ul.elsewhere", {}, elsewhere)),
      ),
    ],
  };
}

views.set("model", modelView);
