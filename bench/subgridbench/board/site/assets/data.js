// The site's data comes as scripts, because a page opened from a file may not fetch.
"use strict";

const received = new Map();
const requested = new Map();

/** Each data file calls this. */
function receive(name, json) {
  received.set(name, JSON.parse(json));
}

function loadScript(path) {
  if (!requested.has(path)) {
    const loading = new Promise((onload, reject) => {
      const onerror = () => {
        requested.delete(path);
        reject(new Error(`${path} did not load. Reload the page, or build the site again.`));
      };
      const src = `${path}?${document.body.dataset.build}`;
      document.head.append(el("script", { src, onload, onerror }));
    });
    requested.set(path, loading);
  }
  return requested.get(path);
}

async function load(name) {
  await loadScript(`data/${name}.js`);
  return received.get(name);
}

const board = () => received.get("board");

/** The table that `data` and `track` name. Each defaults to the first. */
function findTable({ data, track }) {
  const table = board().tables.find(
    (each) => (data ?? each.dataset) === each.dataset && (track ?? each.track) === each.track,
  );
  if (!table)
    throw new Error(
      data ? "This board has no such dataset and track." : "This board has no entries yet.",
    );
  return table;
}

const contestsOf = (dataset) => board().online.filter((each) => each.dataset === dataset);

/** A dataset's online ranking, in the form of a table. It is undefined if there is none. */
function findOnline({ data, runs }) {
  const first = findTable({ data });
  const contests = contestsOf(first.dataset);
  const online = contests.find((each) => each.contest === runs) ?? contests[0];
  if (!online) return undefined;
  const joined = (key) => [...new Set(tracksOf(first).flatMap((table) => table[key]))];
  const rows = online.ids.map((id) => findEntry(id).row);
  const timedOn = (machine) => rows.filter((row) => row.machine === machine).length;
  const machines = joined("machines").sort((a, b) => timedOn(b) - timedOn(a));
  return { ...first, online, rows, variables: joined("variables"), machines };
}

let entries;

/** The table and row of an entry. */
function findEntry(id) {
  entries ??= new Map(
    board().tables.flatMap((table) => table.rows.map((row) => [row.id, { table, row }])),
  );
  if (!entries.has(id)) throw new Error("This board has no such entry.");
  return entries.get(id);
}
