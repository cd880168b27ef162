// What the pages of one dataset and track share.
"use strict";

const SIMULATED =
  "This dataset was simulated with a model much coarser than those in the papers, so its scores are not comparable with published ones.";

const placeOf = (table) => ({ data: table.dataset, track: table.track });
const addressOf = (table) =>
  table.online
    ? address("ranking", { data: table.dataset, runs: table.online.contest })
    : address("table", placeOf(table));
const titleOf = (table) =>
  `${table.label}, ${table.online ? `online (${table.online.title})` : `track ${table.track}`}`;
const tracksOf = (table) => board().tables.filter((each) => each.dataset === table.dataset);
const datasets = () => board().tables.filter((table) => table === tracksOf(table)[0]);

/** Every page names a dataset through this, or through its `label`, which says the same. */
function datasetName(table) {
  return [
    el("bdi", {}, table.dataset),
    table.simulated && [" ", el("span.simulated", {}, "simulated")],
  ];
}

function backTo(table) {
  return el(
    "p.crumb",
    {},
    el(
      "a",
      { href: address("table", placeOf(table)) },
      datasetName(table),
      ` · track ${table.track}`,
    ),
  );
}

/** A change of track keeps the order and the columns. */
function datasetHeader(table, view, { sort, order, columns } = {}) {
  const others = datasets().map((each) => [
    datasetName(each),
    address(view === "table" ? "ranking" : view, { data: each.dataset }),
    each.dataset === table.dataset,
  ]);
  const tracks = tracksOf(table).map((each) => [
    each.track,
    address(view, { ...placeOf(each), sort, order, columns }),
    each === table,
  ]);
  const pages = [
    contestsOf(table.dataset).length > 0 && ["Online ranking", "ranking"],
    ["Offline ranking", "table"],
    ["Which model should I use?", "choose"],
    ["Skill against speed", "speed"],
  ].filter(Boolean);
  const acrossTracks = view === "ranking" || view === "choose";
  const size = table.samples && `${counted(table.samples, "test sample")}.`;
  return [
    tabs("datasets", "Datasets", others),
    el(
      "div.phone",
      {},
      menu(
        "data",
        "Dataset",
        datasets().map((each) => [each.dataset, each.label]),
        table.dataset,
        { track: null, runs: null, hardware: null, sort: null, page: null, pick: null },
      ),
    ),
    el("h1", {}, datasetName(table)),
    el(
      "p.lead",
      {},
      [table.card?.summary, `The task follows ${table.paper}.`, size].filter(Boolean).join(" "),
    ),
    el(
      "div.subnav",
      {},
      tabs(
        "pages",
        "Views",
        pages.map(([text, name]) => [text, address(name, placeOf(table)), name === view]),
      ),
      !acrossTracks &&
        el("div.field", {}, el("span", {}, "Track (set of inputs)"), tabs("choice", "Tracks", tracks)),
    ),
  ];
}

function datasetFacts(table) {
  const { provenance, licence, notes = [] } = table.card ?? {};
  return el(
    "details",
    {},
    el("summary", {}, "About this dataset"),
    facts([
      ["Task", table.task],
      ["Source", provenance],
      ["Licence", licence],
      ["Notes", notes.join(" ")],
      ["Fingerprint", el("code", {}, table.fingerprint)],
    ]),
  );
}

/** The keys of the address that every page of a dataset knows, each with its choices. */
const placeChoices = (table) => ({
  data: null,
  track: null,
  runs: contestsOf(table.dataset).map((each) => each.contest),
  hardware: table.machines,
});

const machineOf = (table, params) =>
  table.machines.includes(params.hardware) ? params.hardware : table.machines[0];

/** Runs are ranked together only if they share a host, its version and a protocol. */
function contestMenu({ dataset, online }) {
  const choices = contestsOf(dataset).map((each) => [each.contest, each.title]);
  return choices.length > 1 && menu("runs", "Runs", choices, online.contest, { page: null, pick: null });
}

function machineMenu(table, machine) {
  return (
    table.machines.length > 0 &&
    menu(
      "hardware",
      "Speed measured on",
      table.machines.map((each) => [each, each]),
      machine,
    )
  );
}
