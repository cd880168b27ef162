// The ranking of one dataset and track.
"use strict";

const PAGE_ROWS = 100;
const HELD =
  "This dataset has only separate snapshots, not a time series. Single columns can then show that a model blows up, but not that it is stable, so their best verdict is inconclusive.";
const OFFLINE_NOTE =
  "Offline skill is the mean R² of the groups of targets: 1 is perfect, and 0 is no better than the mean profile.";
const ONLINE_NOTE =
  "Online skill scores the climate that a model makes as the physics of a global model, its host: 1 is perfect, and 0 is no better than fixed mean tendencies. A rank also needs checks that the model does physics, and does not just pull the state to the known climate.";
const rankColumn = (table) => ({
  key: "rank",
  title: "Rank",
  rising: true,
  value: (row) => standingIn(table, row).rank,
});
const COLUMN_SETS = [
  ["", "summary"],
  ["r2", "R² by variable"],
];
const MODEL = { key: "model", title: "Model", text: true, rising: true, value: (row) => row.name };
const NAMES = new Intl.Collator("en", { numeric: true });

// Unicode does not count these strokes as accents.
const STROKED = { ł: "l", ø: "o", đ: "d", ı: "i", ß: "ss", æ: "ae", œ: "oe" };
const folded = (text) =>
  text
    .normalize("NFKD")
    .replace(/\p{M}/gu, "")
    .toLowerCase()
    .replace(/[^ -~]/g, (sign) => STROKED[sign] ?? sign);

/** The keys of the address, each with its choices. */
const choicesOf = ({ table, columns }) => ({
  ...placeChoices(table),
  ...{ q: null, page: null, pick: null, tex: null },
  status: Object.keys(board().statuses),
  verdict: STABILITIES,
  columns: ["r2"],
  sort: [rankColumn(table), MODEL, ...columns].filter((each) => each.value).map(({ key }) => key),
  order: ["asc", "desc"],
});

function passes(row, { q = "", status, verdict }) {
  const text = folded([row.name, ...row.authors].join(" "));
  const found = folded(q)
    .split(/\s+/)
    .every((word) => text.includes(word));
  return found && (!status || row.status === status) && (!verdict || row.stability === verdict);
}

/** The unranked stay below the ranked, and a missing figure comes last, in either direction. */
function sortedRows(table, rows, column, rising) {
  const unranked = (row) => !standingIn(table, row).rank;
  return [...rows].sort((first, second) => {
    const [a, b] = [first, second].map(column.value);
    const apart = unranked(first) - unranked(second) || (a == null) - (b == null);
    if (apart || a == null) return apart;
    return (typeof a === "string" ? NAMES.compare(a, b) : a - b) * (rising ? 1 : -1);
  });
}

/** What the address asks to be shown. */
function selection(table, params) {
  const machine = machineOf(table, params);
  const columns = columnsOf(table, params.columns, machine);
  const asked = [rankColumn(table), MODEL, ...columns].find(
    (column) => column.value && column.key === params.sort,
  );
  const by = asked ?? rankColumn(table);
  const rising = asked && params.order ? params.order === "asc" : Boolean(by.rising);
  const rows = sortedRows(
    table,
    table.rows.filter((row) => passes(row, params)),
    by,
    rising,
  );
  const pages = Math.max(1, Math.ceil(rows.length / PAGE_ROWS));
  const page = Math.min(pages, Math.max(1, parseInt(params.page, 10) || 1));
  const picked = (params.pick ?? "")
    .split(",")
    .filter((id) => table.rows.some((row) => row.id === id));
  return { table, machine, columns, by, rising, rows, page, pages, picked: picked.slice(-2) };
}

function headCell(column, { by, rising }) {
  const sorted = column.key === by.key;
  const order = (sorted ? !rising : column.rising) ? "asc" : "desc";
  const onclick = () => change({ sort: column.key, order, page: null });
  const label = [el("span", {}, breakable(column.title)), small(column.hint ?? "\u00a0")];
  const content = column.value
    ? el("button", { type: "button", id: `sort-${column.key}`, onclick }, label)
    : el("a", { href: changed({ columns: "r2" }) }, label);
  const direction = sorted && (rising ? "ascending" : "descending");
  return el(
    "th",
    { scope: "col", class: column.text && "text", "data-key": column.key, "aria-sort": direction },
    content,
  );
}

function bodyRow(row, { table, columns, picked }) {
  const standing = standingIn(table, row);
  const checked = picked.includes(row.id);
  const onchange = () => {
    const ids = checked ? picked.filter((id) => id !== row.id) : [...picked.slice(-1), row.id];
    change({ pick: ids.join(",") }, { replace: true });
  };
  const box = el("input", {
    type: "checkbox",
    id: `pick-${row.id}`,
    "aria-label": `Compare ${row.name}`,
    checked,
    onchange,
  });
  const cells = columns.map((column) => {
    const style = column.tinted && tint(column.value(row));
    return el(
      "td",
      { class: column.text && "text", "data-key": column.key, "data-title": column.title, "data-hint": column.hint, style },
      cellOf(column, row),
    );
  });
  return el(
    "tr",
    { class: !standing.rank && "unranked" },
    nameCells(standing, row, table.online && tracksOf(table).length > 1),
    cells,
    el("td.pick", { "data-title": "Compare" }, el("label", {}, box)),
  );
}

function rankingTable(view) {
  const { table, columns, rows, page } = view;
  if (!rows.length) {
    return el(
      "p.empty",
      {},
      "No entry matches. ",
      el("a", { href: addressOf(table) }, "Clear the filters"),
    );
  }
  const heads = [rankColumn(table), MODEL, ...columns].map((column) => headCell(column, view));
  const pick = el("th.pick", { scope: "col" }, el("span", {}, "Compare"), small("two"));
  const body = rows
    .slice((page - 1) * PAGE_ROWS, page * PAGE_ROWS)
    .map((row) => bodyRow(row, view));
  const kind = columns.some((column) => column.tinted) && "by-variable";
  return el("table.ranking.stacks", { class: kind }, el("thead", {}, el("tr", {}, heads, pick)), el("tbody", {}, body));
}

function pager({ page, pages }) {
  const step = (text, to) => el("a", { id: `page-${text}`, href: changed({ page: to }) }, text);
  return (
    pages > 1 && [
      page > 1 && step("Previous", page - 1),
      el("span", {}, `Page ${page} of ${pages}`),
      page < pages && step("Next", page + 1),
    ]
  );
}

function pickBar({ picked: [a, b] }) {
  if (!a) return null;
  const names = [a, b].filter(Boolean).map((id) => el("bdi", {}, findEntry(id).row.name));
  const next = b
    ? el("a.button", { href: address("compare", { a, b }) }, "Compare")
    : el("span", {}, "Pick one more.");
  return el("div", {}, el("span", {}, names[0], b && [" and ", names[1]]), next);
}

function standingsView(table) {
  // A search is one step back, however many letters it has.
  const oninput = (event) =>
    change({ q: event.target.value, page: null }, { replace: Boolean(here().params.q) });
  const search = el("input", {
    type: "search",
    id: "q",
    placeholder: "Model or author",
    autocomplete: "off",
    oninput,
  });
  const menus = el("div.menus");
  const count = el("span", { role: "status" });
  const sheet = scrolling("Ranking");
  const pages = el("nav.pager", { "aria-label": "Pages" });
  const picks = el("div.picks");
  const chooser = el("div.chooser");
  const header = el("div");
  let view;

  function update(params) {
    const before = view;
    view = selection(table, params);
    const choices = (names) => [["", "any"], ...names.map((name) => [name, name])];
    if (search.value !== (params.q ?? "")) search.value = params.q ?? "";
    fill(
      menus,
      menu("status", "Status", choices(Object.keys(board().statuses)), params.status, {
        page: null,
      }),
      menu("verdict", "Stability", choices([...STABILITIES].reverse()), params.verdict, {
        page: null,
      }),
      table.online ? contestMenu(table) : menu("columns", "Columns", COLUMN_SETS, params.columns),
      machineMenu(table, view.machine),
    );
    const all = counted(table.rows.length, "entry", "entries");
    fill(
      count,
      view.rows.length === table.rows.length ? all : `${whole(view.rows.length)} of ${all}`,
    );
    fill(header, datasetHeader(table, table.online ? "ranking" : "table", params));
    fill(sheet, unknownChoices(params, choicesOf(view)), rankingTable(view));
    fill(chooser, latexChooser(view.columns, params));
    fill(pages, pager(view));
    fill(picks, pickBar(view));
    if (before && before.page !== view.page && sheet.getBoundingClientRect().top < 0)
      sheet.scrollIntoView();
  }

  return {
    title: `${titleOf(table)}${table.online ? "" : ", offline"}`,
    keeps: ["q", "status", "verdict", "columns", "hardware", "sort", "order", "page", "pick", "tex"],
    update,
    content: [
      header,
      el("div.controls", {}, el("label.field.search", {}, el("span", {}, "Find"), search), menus),
      el(
        "div.sheet",
        {},
        sheet,
        el(
          "div.under",
          {},
          count,
          pages,
          downloadButtons(() => view),
          el("details.downloads", {}, el("summary", {}, "Columns for LaTeX"), chooser),
        ),
      ),
      picks,
      note(
        table.online ? `The ranked runs share the ${table.online.title}. ${ONLINE_NOTE}` : OFFLINE_NOTE,
        " A model's rank is 1 plus the number of models that are clearly better, and = marks a shared rank. ",
        `${board().caveat} `,
        el("a", { href: address("about") }, "What each column means"),
      ),
      !table.online && table.rows.some((row) => row.rollout_test === "held" && !row.coupled_outcome) && note(HELD),
      hostCaveats(table.rows).map((text) => note(text)),
      table.simulated && note(SIMULATED),
      table.warnings.map(warning),
      datasetFacts(table),
    ],
  };
}

views.set("table", (params) => standingsView(findTable(params)));
// The ranking that a dataset leads with.
views.set("ranking", (params) => standingsView(findOnline(params) ?? findTable(params)));
