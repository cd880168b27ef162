// Plots. Plotly is large, so only a page with plots loads it. A plot is drawn when it comes into
// view, or when the page is printed.
"use strict";

const waiting = new Map();
const drawn = new Map();
const watcher = new IntersectionObserver(
  (seen) => seen.filter((each) => each.isIntersecting).forEach((each) => reveal(each.target)),
  { rootMargin: "200px" },
);

const loadPlotly = () => loadScript("assets/plotly.min.js");

/** A colour of the theme. A style sheet gets its name, and Plotly its value when a plot is drawn. */
const colour = (name) => ({
  toString: () => `var(--${name})`,
  toJSON: () => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim(),
});
const resolved = (data) => JSON.parse(JSON.stringify(data));
const seriesColour = (index) => colour(`series-${index % 6}`);

/** Plotly reads a subset of HTML in every label. */
const plain = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

/** A place for a plot. `onpoint` gets the customdata of a point that is clicked. */
function chart(kind, label, traces, layout, onpoint) {
  const node = el(`div.chart.${kind}`, { role: "img", "aria-label": label });
  waiting.set(node, { traces, layout, onpoint });
  watcher.observe(node);
  loadPlotly().catch(() => {}); // early, since printing cannot wait for it; `reveal` shows a failure
  return node;
}

async function reveal(node) {
  try {
    await loadPlotly();
  } catch (error) {
    return fill(node, warning(error.message));
  }
  draw(node);
}

/** Plotly draws before it returns, so the plot is there for a print that follows at once. */
async function draw(node) {
  if (!waiting.has(node) || !node.isConnected) return; // drawn already, or its page was left
  watcher.unobserve(node);
  const { traces, layout, onpoint } = waiting.get(node);
  drawn.set(node, waiting.get(node));
  waiting.delete(node);
  const axis = ({ title, range, ...rest }) => ({
    title: { text: plain(title), standoff: 8, font: { size: 12 } },
    gridcolor: colour("rule"),
    zerolinecolor: colour("faint"),
    automargin: true,
    range: range ?? undefined,
    ticklabelstandoff: 4,
    fixedrange: true, // so that a finger on a plot scrolls the page
    ...(rest.type === "log" && { tickformat: "~g" }), // or 20 and 0.2 would both read as 2
    ...rest,
  });
  const styled = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    margin: { l: 52, r: 12, t: 8, b: 42 },
    showlegend: false,
    hovermode: "closest",
    dragmode: false,
    ...layout,
    xaxis: axis(layout.xaxis),
    yaxis: axis(layout.yaxis),
  };
  await Plotly.newPlot(node, resolved(traces), resolved(styled), {
    displayModeBar: false,
    responsive: true,
    typesetMath: false,
  });
  if (onpoint && node.isConnected)
    node.on("plotly_click", ({ points: [point] }) => point.customdata && onpoint(point.customdata));
}

// A plot holds the colours that it was drawn in, so a change of theme draws it again. Printing is
// no such change, although the style sheet then leaves the dark theme.
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  if (matchMedia("print").matches) return;
  for (const [node, plot] of drawn) {
    waiting.set(node, plot);
    watcher.observe(node);
  }
});

// Paper has another width than the screen. With a viewBox, the style sheet can scale a plot to it.
addEventListener("beforeprint", () => {
  if (window.Plotly) [...waiting.keys()].forEach(draw);
  for (const svg of document.querySelectorAll(".chart .main-svg"))
    svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
});
addEventListener("afterprint", () => {
  for (const svg of document.querySelectorAll(".chart .main-svg")) svg.removeAttribute("viewBox");
});

/** Frees the plots of the page that is being left. */
function releaseCharts() {
  for (const node of document.querySelectorAll(".chart")) {
    watcher.unobserve(node);
    waiting.delete(node);
    if (drawn.delete(node)) Plotly.purge(node);
  }
}

/** Of [label, {color, dash}]. */
function legend(items) {
  const key = ({ color, dash }) =>
    el("i", { style: `border-top: 2px ${dash ? "dashed" : "solid"} ${color}` });
  return el(
    "ul.legend",
    {},
    items.map(([label, style]) => el("li", {}, key(style), el("bdi", {}, label))),
  );
}

function lineTraces({ label, x, y, low, high }, style) {
  const hovertext = x.map((at, index) => `${plain(label)}<br>${at}, ${y[index]}`);
  const mode = x.length > 12 ? "lines" : "lines+markers";
  const line = {
    x,
    y,
    mode,
    line: { width: style.dash ? 1.4 : 2.2, ...style },
    hovertext,
    hoverinfo: "text",
  };
  if (!low) return [line];
  // The band has a part for each run of levels with an interval, so that it spans no gap.
  const runs = [[]];
  low.forEach((value, index) => (value == null ? runs.push([]) : runs.at(-1).push(index)));
  const bands = runs
    .filter((run) => run.length > 1)
    .map((run) => {
      const back = run.toReversed();
      return {
        x: [...run.map((index) => low[index]), ...back.map((index) => high[index])],
        y: [...run, ...back].map((index) => y[index]),
        mode: "none",
        fill: "toself",
        fillcolor: style.color,
        opacity: 0.18,
        hoverinfo: "skip",
      };
    });
  return [...bands, line];
}

// A field has the report's colours in either theme, so that it reads the same on paper.
const NO_VALUE = "#d9d9d9";
const SIGNED = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
const BELOW_ZERO = 0.2; // the part of the scale, which starts at -0.25
const VIRIDIS = ["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"];
const R2_SCALE = [
  [0, "#000"],
  [BELOW_ZERO - 1e-6, "#000"],
  ...VIRIDIS.map((each, index) => [(index + 1) / VIRIDIS.length, each]),
];

const largest = ({ z }) => Math.max(...z.flat().map(Math.abs)) || 1;

function fieldTrace(field) {
  const { x, y, z, is_r2: isR2, limit = largest(field) } = field;
  const scale = isR2
    ? { zmin: -0.25, zmax: 1, colorscale: R2_SCALE }
    : { zmin: -limit, zmax: limit, colorscale: SIGNED };
  const colorbar = { thickness: 8, outlinewidth: 0 };
  return { type: "heatmap", x, y, z, ...scale, colorbar, hoverinfo: "x+y+z" };
}

/** A logarithmic axis of columns a second that holds these rates. */
function speedAxis(rates) {
  const [least, most] = [Math.min(...rates), Math.max(...rates)].map(Math.log10);
  const range = [least - 0.25, most + 0.25];
  return {
    title: "columns per second",
    type: "log",
    range,
    dtick: most - least > 2 ? 1 : "D2",
    tickformat: "~s",
  };
}

/** A figure of panels, as report/charts.py describes it. Models are solid and references dashed. */
function figure({ title, caption, finding, panels }) {
  const styles = new Map();
  const lines = panels.flatMap((panel) => panel.lines ?? []);
  for (const reference of [false, true]) {
    const labels = new Set(
      lines.filter((line) => line.reference === reference).map((line) => line.label),
    );
    [...labels].forEach((label, index) => {
      const style = reference
        ? { color: seriesColour(index + 2), dash: "dash" }
        : { color: seriesColour(index) };
      styles.set(label, style);
    });
  }
  const cells = panels.map((panel) => {
    const traces = panel.field
      ? [fieldTrace(panel.field)]
      : panel.lines.flatMap((line) => lineTraces(line, styles.get(line.label)));
    const plot = chart("panel", `${title}: ${panel.title}`, traces, {
      xaxis: panel.x,
      yaxis: panel.y,
      ...(panel.field?.is_r2 && { plot_bgcolor: NO_VALUE }),
    });
    return el("div", {}, el("h4", {}, panel.title), plot);
  });
  return el(
    "figure",
    {},
    el("h3", {}, title),
    styles.size > 1 && legend([...styles]),
    el("div.panels", {}, cells),
    el("figcaption", {}, caption, " ", finding),
  );
}
