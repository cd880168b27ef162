// Plots. Plotly is large, so only a page with plots loads it. A plot is drawn when it comes into
// view, or when the page is printed.
"use strict";

const waiting = new Map();
const watcher = new IntersectionObserver(
  (seen) => seen.filter((each) => each.isIntersecting).forEach((each) => reveal(each.target)),
  { rootMargin: "200px" },
);

const loadPlotly = () => loadScript("assets/plotly.min.js");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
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
  waiting.delete(node);
  const axis = ({ title, ...rest }) => ({
    title: { text: plain(title), standoff: 8, font: { size: 12 } },
    gridcolor: colour("rule"),
    zerolinecolor: colour("faint"),
    automargin: true,
    ticklabelstandoff: 4,
    fixedrange: true, // so that a finger on a plot scrolls the page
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
  await Plotly.newPlot(node, traces, styled, {
    displayModeBar: false,
    responsive: true,
    typesetMath: false,
  });
  if (onpoint && node.isConnected)
    node.on("plotly_click", ({ points: [point] }) => point.customdata && onpoint(point.customdata));
}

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
    if (!waiting.delete(node)) window.Plotly?.purge(node);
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

function fieldTrace({ x, y, z }) {
  const limit = Math.max(...z.flat().map(Math.abs)) || 1;
  const colorbar = { thickness: 8, outlinewidth: 0 };
  const colorscale = [
    [0, seriesColour(0)],
    [0.5, colour("sheet")],
    [1, seriesColour(1)],
  ];
  return {
    type: "heatmap",
    x,
    y,
    z,
    zmin: -limit,
    zmax: limit,
    colorscale,
    colorbar,
    hoverinfo: "x+y+z",
  };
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
function figure({ title, caption, panels }) {
  const styles = new Map();
  const drawn = panels.flatMap((panel) => panel.lines ?? []);
  for (const reference of [false, true]) {
    const labels = new Set(
      drawn.filter((line) => line.reference === reference).map((line) => line.label),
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
    });
    return el("div", {}, el("h4", {}, panel.title), plot);
  });
  return el(
    "figure",
    {},
    el("h3", {}, title),
    styles.size > 1 && legend([...styles]),
    el("div.panels", {}, cells),
    el("figcaption", {}, caption),
  );
}
