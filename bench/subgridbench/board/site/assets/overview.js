// The first page: the leaders on each dataset, and each model across tasks.
"use strict";

const LEADERS = 3;
const OVERALL_ROWS = 25;

/** The first few of a ranking, with all that qualifies them. */
function leaders(table) {
  const rows = table.rows.filter((row) => standingIn(table, row).rank).slice(0, LEADERS);
  const key = table.online ? "online_skill" : "skill";
  const leader = (row) =>
    el(
      "li",
      {},
      rankBadge(standingIn(table, row)),
      el(
        "div",
        {},
        modelLink(row),
        table.online ? small(`track ${row.track}`) : stabilityNote(row),
        row.flag && el("small.reason", { title: row.flag }, "flagged"),
      ),
      el("div.standing", {}, statusBadge(row), runsChecked(row) && table.online && small(runsChecked(row))),
      el("div.score", {}, el("strong", {}, fixed(row[key])), small(bounds(row[`${key}_low`], row[`${key}_high`]))),
    );
  return rows.length > 0 && el("ol", {}, rows.map(leader));
}

function datasetCard(table) {
  const online = findOnline({ data: table.dataset });
  const best = online && leaders(online);
  const entered = online?.rows.filter((row) => row.online_protocol).length;
  const track = (each) =>
    el(
      "a",
      { href: address("table", placeOf(each)) },
      `${each.track} (${whole(each.rows.length)})`,
    );
  return el(
    "article.card",
    {},
    el("h3", {}, el("a", { href: addressOf(online ?? table) }, datasetName(table))),
    note(table.card?.summary ?? `The task follows ${table.paper}.`),
    online && [
      el("h4", {}, "Best climate in a global model (online skill)"),
      best ||
        note(`Of ${counted(entered, "model")} run under the protocol, none has earned a rank. `, el("a", { href: addressOf(online) }, "See why")),
      best && hostCaveats(online.rows).map((text) => note(text)),
    ],
    !best && [
      el("h4", {}, `Highest offline skill, track ${table.track}`),
      leaders(table) || note("No entry is ranked."),
    ],
    el("p.tracks", {}, el("span", {}, "Offline, by track"), tracksOf(table).map(track)),
  );
}

function overallRow(model, tables) {
  const rows = model.entries.map((id) => id && findEntry(id).row);
  const named = rows.find(Boolean);
  const cell = (row, index) => {
    const title = { "data-title": tables[index].label };
    if (!row) return el("td", title, absent("no entry"));
    const link = el("a", { href: address("model", { id: row.id }) }, fixed(row.skill));
    const standing = row.rank ? `rank ${rankText(row)}` : "unranked";
    return el(
      "td",
      { ...title, style: row.rank && tint(row.skill) },
      link,
      small(`${standing}, ${row.status}${row.flag ? ", flagged" : ""}`),
      stabilityNote(row),
    );
  };
  const reason = !model.rank && `No overall rank: ${model.outside.join("; ")}.`;
  return el(
    "tr",
    { class: !model.rank && "unranked" },
    nameCells({ ...model, reason }, named),
    el("td", { "data-title": "Mean rank" }, el("strong", {}, fixed(model.mean_rank, 2))),
    rows.map(cell),
  );
}

function overallSection({ simulated, tables: places, models }, all) {
  const title = `Offline, across tasks, on ${simulated ? "simulated" : "real"} data`;
  const tables = places.map(findTable);
  const link = (table) => el("a", { href: address("table", placeOf(table)) }, datasetName(table));
  if (!models.length) {
    return section(
      title,
      note(
        "There is no overall rank, since only one task has ranked entries: see ",
        link(tables[0]),
        ".",
      ),
    );
  }
  const heads = [
    el("th", { scope: "col", "data-key": "rank" }, "Rank"),
    el("th.text", { scope: "col", "data-key": "model" }, "Model"),
    el("th", { scope: "col" }, "Mean rank"),
    tables.map((table) =>
      el("th", { scope: "col" }, link(table), small(`skill, track ${table.track}`)),
    ),
  ];
  const rows = models.slice(0, all ? Infinity : OVERALL_ROWS).map((model) => overallRow(model, tables));
  const table = el(
    "table.ranking.overall.stacks",
    {},
    el("thead", {}, el("tr", {}, heads)),
    el("tbody", {}, rows),
  );
  const more =
    rows.length < models.length &&
    el("a", { href: changed({ all: 1 }) }, `Show all ${whole(models.length)} models`);
  return section(
    title,
    note(
      `Models are ordered by the mean of their ranks on ${tables.length} tasks, so a model needs a rank on each. This order has no confidence interval, and does not say whether a model survives in a host.`,
      simulated && " Scores on simulated data are not comparable with published ones.",
    ),
    el("div.sheet", {}, scrolling(title, table), more && el("div.under", {}, more)),
  );
}

function overviewView() {
  const { tables, overall, caveat } = board();
  const count = tables.reduce((sum, table) => sum + table.rows.length, 0);
  const across = el("div");
  return {
    title: "Leaderboard",
    keeps: ["all"],
    update: (params) =>
      fill(
        across,
        overall.map((group) => overallSection(group, params.all)),
      ),
    content: [
      el(
        "div.hero",
        {},
        el("h1", {}, "Machine-learned subgrid physics, on equal terms"),
        el(
          "p.lead",
          {},
          "Parameterizations of the atmosphere, ranked by the climate that they make in a global model, and scored on the same data for skill, stability and speed.",
        ),
        note(
          "A parameterization stands in for the storms and turbulence that a climate model's grid cannot resolve. ClimSim is a public dataset for learning one, from a global model that simulates them inside each grid column. A track is the set of inputs that a model may see.",
        ),
        el(
          "p",
          {},
          el("a.button", { href: address("about") }, "Add your model"),
          count
            ? `${counted(count, "entry", "entries")} on ${counted(datasets().length, "dataset")}`
            : "This board has no entries yet.",
        ),
      ),
      count > 0 && section("Datasets", el("div.cards", {}, datasets().map(datasetCard))),
      across,
      note(caveat),
    ],
  };
}

views.set("overview", overviewView);
