// The speed history: every timing on one machine, or on all of them as ratios to the reference.
"use strict";

const SERIES_DASHES = ["solid", "dash"];
const MOST_SERIES = 12; // that colours and dashes can tell apart
const HISTORY_ROWS = 200;
const ALL_MACHINES = "all";
const RATIO_NOTE =
  "The ratio is a model's speed over that of a small fixed network, which was timed in the same run. It lets you set machines roughly side by side. Older timings have none.";

const when = (run) => run.created.slice(0, 16).replace("T", " ");
const deviceOf = (run) => run.machine.split(":")[0];
const timedName = (run) => run.model + (run.size ? ` (${run.size})` : "");
const distinct = (runs, value) => [...new Set(runs.map(value))];

function historyChart(runs, across) {
  const label = (run) =>
    `${timedName(run)} on ${run.data}, ${run.variant}${across ? `, ${run.machine}` : ""}`;
  const value = (run) => (across ? run.reference_ratio : run.columns_per_second);
  const names = distinct(runs, label);
  const few = names.length <= MOST_SERIES;
  const series = few ? names.map((name) => runs.filter((run) => label(run) === name)) : [runs];
  const styles = series.map((_, index) => ({
    color: seriesColour(index),
    dash: SERIES_DASHES[Math.floor(index / 6)],
  }));
  const traces = series.map((own, index) => ({
    x: own.map((run) => run.created),
    y: own.map(value),
    hovertext: own.map((run) =>
      [label(run), across ? ratioText(run) : `${whole(value(run))} columns/s`, when(run)]
        .map(plain)
        .join("<br>"),
    ),
    hoverinfo: "text",
    mode: few ? "lines+markers" : "markers",
    line: styles[index],
    marker: { size: 8, symbol: own.map((run) => (run.faithful === false ? "x" : "circle")) },
  }));
  const ratios = across && { title: "speed over the reference's", tickformat: "~g" };
  const layout = {
    xaxis: { title: "recorded (UTC)", type: "date" },
    yaxis: { ...speedAxis(runs.map(value)), ...ratios },
  };
  const keys = styles.map(({ color, dash }, n) => [names[n], { color, dash: dash !== "solid" }]);
  return el(
    "div.sheet.padded",
    {},
    few ? legend(keys) : note("Each dot is one timing. Choose a model and a dataset to see which is which."),
    chart("large", "Speed by the date of its timing", traces, layout),
  );
}

/** The newest first. With `across`, it has the hardware and no rates. */
function timingsTable(runs, { across = false, title } = {}) {
  const newest = runs.toReversed().slice(0, HISTORY_ROWS);
  const source = { entry: "the entry's own", record: "a speed record" };
  const name = (run) => {
    const text = el("bdi", {}, timedName(run));
    return run.entry ? el("a.name", { href: address("model", { id: run.entry }) }, text) : text;
  };
  return textTable({
    title,
    stacks: true,
    header: ["model", across ? "hardware" : "columns/s", "ratio", "variant", "recorded (UTC)"],
    rows: newest.map((run) => [
      [name(run), small(run.data), run.remarks.map((text) => el("small.reason", {}, text))],
      across
        ? el("div.words", {}, run.machine)
        : [compact(run.columns_per_second), small(run.quartiles.map(compact).join("–"))],
      run.reference_ratio ? significant(run.reference_ratio) : NONE,
      el("div.words", {}, run.variant, run.torch && small(`torch ${run.torch}`)),
      el("div.words", {}, when(run), small(`${source[run.source]}, hash ${run.sha256}`)),
    ]),
    note: [
      newest.length < runs.length && `These are the newest ${HISTORY_ROWS} of ${whole(runs.length)}. `,
      !across && "Under each speed are the quartiles of its calls.",
    ],
  });
}

/** For an entry's page: its timings, with a table for each machine. */
function timingsOf(row, all) {
  const own = all.filter((run) => run.entry === row.id);
  const link = el(
    "a",
    { href: address("history", { model: row.name }) },
    "See the speed history of this model",
  );
  return (
    all.some((run) => run.model === row.name) && [
      distinct(own, (run) => run.machine).map((machine) =>
        timingsTable(own.filter((run) => run.machine === machine), { title: machine }),
      ),
      note(`${RATIO_NOTE} `, link),
    ]
  );
}

async function historyView(params) {
  let runs = await load("history");
  const content = [
    el("h1", {}, "Speed history"),
    el(
      "p.lead",
      {},
      "How fast each model ran, each time it was measured. Speeds are shown for one kind of hardware at a time. To add yours, run ",
      el("code", {}, "subgridbench speed MODEL --record"),
      " and build the site again.",
    ),
  ];
  if (!runs.length)
    return { title: "Speed history", content: [content, el("p.empty", {}, "Nothing has been timed.")] };
  const noGpu = !runs.some((run) => deviceOf(run) === "GPU") && note("No GPU has been timed.");
  const [menus, offered] = [[], {}];
  // Each menu offers what the ones before it have left.
  function filter(key, label, value, { first = ["", "any"], usual = "", resets = [] } = {}) {
    const choices = distinct(runs, value).sort(NAMES.compare);
    offered[key] = [...choices, first[0]].filter(Boolean);
    const chosen = offered[key].includes(params[key]) ? params[key] : usual;
    const cleared = Object.fromEntries(resets.map((each) => [each, null]));
    menus.push(menu(key, label, [first, ...choices.map((each) => [each, each])], chosen, cleared));
    if (chosen !== first[0]) runs = runs.filter((run) => value(run) === chosen);
    return chosen;
  }
  const model = filter("model", "Model", (run) => run.model, {
    resets: ["device", "hardware", "data", "variant"],
  });
  filter("device", "Device", deviceOf, { resets: ["hardware", "data", "variant"] });
  const machine = filter("hardware", "Hardware", (run) => run.machine, {
    first: [ALL_MACHINES, "all, as ratios"],
    usual: runs.at(-1).machine,
    resets: ["data", "variant"],
  });
  filter("data", "Dataset", (run) => run.data, { resets: ["variant"] });
  filter("variant", "Variant", (run) => run.variant);
  const across = machine === ALL_MACHINES;
  const shown = runs.filter((run) => !across || run.reference_ratio);
  const left = runs.length - shown.length;
  return {
    title: `Speed history${model && ` of ${model}`} on ${across ? "all hardware" : machine}`,
    content: [
      content,
      el("div.controls", {}, menus),
      unknownChoices(params, offered),
      shown.length > 0 && historyChart(shown, across),
      note(RATIO_NOTE, left > 0 && ` This view leaves out ${counted(left, "timing")} for that reason.`),
      noGpu,
      shown.length > 0 && section("Measurements", timingsTable(shown, { across })),
    ],
  };
}

views.set("history", historyView);
