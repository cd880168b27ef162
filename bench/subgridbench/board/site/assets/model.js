// The page of one entry.
"use strict";

const RUNS_CHECKED = {
  replayed: " The first steps of each coupled run were replayed.",
  repeated: " The whole protocol of coupled runs was repeated.",
  unchecked: " Its coupled runs were not checked.",
};

function block(data) {
  if (data.remark) return note(data.remark);
  if (data.facts) return facts(data.facts);
  return data.panels ? figure(data) : textTable(data);
}

const slugOf = (title) => title.toLowerCase().replace(/\W+/g, "-");

function chapter([title, content, open]) {
  const heading = el("summary", {}, el("h2", {}, title));
  return el("details", { id: `chapter-${slugOf(title)}`, open }, heading, el("div.blocks", {}, content));
}

function openChapter(slug) {
  const found = document.getElementById(`chapter-${slug}`);
  found?.setAttribute("open", "");
  found?.scrollIntoView();
}

function chapterLinks(id, titles) {
  const link = (title, open = slugOf(title)) =>
    el("a", { href: address("model", { id, open }), onclick: () => openChapter(open) }, title);
  return el("nav.contents", { "aria-label": "Sections" }, titles.map((title) => link(title)));
}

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
      el("dd", {}, column.cell(row), column.key === "speed" && [small(row.machine), small(ratioText(row))]),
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
      [statusBadge(row), ` ${board().statuses[row.status]}`, checked, verification && RUNS_CHECKED[row.status_online], small(board().caveat)],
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
  const [page, timings] = await Promise.all([load(`entries/${id}`), load("history")]);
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
  const citing = [
    note("These commands make this result again."),
    el("pre", { tabindex: 0 }, el("code", {}, page.commands)),
    note("This BibTeX cites the model, the dataset and the release that scored it."),
    el("pre", { tabindex: 0 }, el("code", {}, page.bibtex)),
  ];
  // The scorecard, or else the offline skill, leads. The rest is folded.
  const chapters = [
    ...page.sections
      .map(({ title, blocks }, index) => [title, blocks.map(block), index === 0])
      .toSpliced(1, 0, ["Model card", cardFacts(row, page), true]),
    ["Speed", timingsOf(row, timings)],
    ["Reproduce and cite", citing],
    ["On other datasets and tracks", elsewhere.length > 0 && el("ul.elsewhere", {}, elsewhere)],
  ].filter(([, content]) => content);
  return {
    title: `${row.name} on ${table.label}, track ${table.track}`,
    keeps: ["open"],
    update: ({ open }) => queueMicrotask(() => openChapter(open)), // once the page is at its top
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
      chapterLinks(id, chapters.map(([title]) => title)),
      el("div.chapters", {}, chapters.map(chapter)),
    ],
  };
}

views.set("model", modelView);
