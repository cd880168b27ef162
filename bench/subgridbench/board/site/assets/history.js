// The speed history: one machine and one variant at a time.
"use strict";

const SERIES_DASHES = ["solid", "dash"];
const HISTORY_ROWS = 200;

const when = (run) => run.created.slice(0, 16).replace("T", " ");

function historyChart(series, label) {
  const styles = series.map((_, index) => ({
    color: seriesColour(index),
    dash: SERIES_DASHES[Math.floor(index / 6) % 2],
  }));
  const names = series.map(({ model, data }) => `${model} on ${data}`);
  const traces = series.map(({ runs }, index) => ({
    x: runs.map((run) => run.created),
    y: runs.map((run) => run.columns_per_second),
    hovertext: runs.map((run) =>
      [names[index], `${whole(run.columns_per_second)} columns/s`, when(run)]
        .map(plain)
        .join("<br>"),
    ),
    hoverinfo: "text",
    mode: "lines+markers",
    line: styles[index],
    marker: { size: 8, symbol: runs.map((run) => (run.faithful === false ? "x" : "circle")) },
  }));
  const layout = {
    xaxis: { title: "recorded (UTC)", type: "date" },
    yaxis: speedAxis(traces.flatMap(({ y }) => y)),
  };
  const keys = styles.map(({ color, dash }, index) => [
    names[index],
    { color, dash: dash !== "solid" },
  ]);
  return el("div.sheet.padded", {}, legend(keys), chart("large", label, traces, layout));
}

function historyTable(series) {
  const runs = series.flatMap((each) => each.runs.map((run) => ({ ...each, ...run })));
  const newest = runs.sort((a, b) => b.created.localeCompare(a.created)).slice(0, HISTORY_ROWS);
  const remarks = (run) => [
    ...(run.faithful === false ? ["This variant changes the model's skill."] : []),
    ...run.warnings,
  ];
  const table = textTable({
    header: ["recorded (UTC)", "model", "data", "hash", "torch", "columns/s", "quartiles"],
    rows: newest.map((run) => [
      when(run),
      [run.model, remarks(run).map((text) => el("small.reason", {}, text))],
      run.data,
      el("code", {}, run.sha256),
      run.torch,
      whole(run.columns_per_second),
      run.quartiles.map(whole).join("–"),
    ]),
    text_columns: 5,
  });
  const some = newest.length < runs.length;
  return section(some ? `The newest ${HISTORY_ROWS} measurements` : "Measurements", table);
}

async function historyView(params) {
  const machines = await load("history");
  const top = [
    el("h1", {}, "Speed history"),
    el(
      "p.lead",
      {},
      "How fast each model ran, each time it was measured. Times from different hardware are never shown together.",
    ),
  ];
  const noGpu =
    !machines.some((each) => each.label.startsWith("GPU")) && note("No GPU has been recorded.");
  if (!machines.length) {
    const command = el("code", {}, "subgridbench speed MODEL --record --history BOARD/speed");
    return {
      title: "Speed history",
      content: [
        top,
        el("p.empty", {}, "Nothing has been recorded. To add a record, run ", command),
      ],
    };
  }
  const machine = machines.find((each) => each.label === params.hardware) ?? machines[0];
  const variants = [
    ...new Set(machine.series.flatMap((each) => each.runs.map((run) => run.variant))),
  ];
  const variant = variants.includes(params.variant) ? params.variant : variants[0];
  const series = machine.series
    .map((each) => ({ ...each, runs: each.runs.filter((run) => run.variant === variant) }))
    .filter((each) => each.runs.length);
  return {
    title: "Speed history",
    content: [
      top,
      el(
        "div.controls",
        {},
        menu(
          "hardware",
          "Hardware",
          machines.map(({ label }) => [label, label]),
          machine.label,
        ),
        menu(
          "variant",
          "Variant",
          variants.map((name) => [name, name]),
          variant,
        ),
      ),
      historyChart(series, `Speed of ${variant} on ${machine.label}`),
      noGpu,
      historyTable(series),
    ],
  };
}

views.set("history", historyView);
