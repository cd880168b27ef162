// All state is in the address, as #view?key=value, so that links, reloading and going back work.
"use strict";

/** By name: params => {title, content}, and optionally `update`, for a change of its `keeps` keys. */
const views = new Map([
  [
    "about",
    () => ({
      title: "About",
      content: document.getElementById("about-page").content.cloneNode(true),
    }),
  ],
]);
let shown = null;
let turn = 0;

function address(view, state = {}) {
  const given = Object.entries(state).filter(([, value]) => value != null && value !== "");
  const query = new URLSearchParams(given).toString().replaceAll("%2F", "/");
  return `#${view}${query && "?"}${query}`;
}

function here() {
  const [, name, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  return { name: name || "overview", params: Object.fromEntries(new URLSearchParams(query)) };
}

function changed(changes) {
  const { name, params } = here();
  return address(name, { ...params, ...changes });
}

/** `replace` is for typing, where each letter should not be a step back. */
function change(changes, { replace = false } = {}) {
  if (replace) location.replace(changed(changes));
  else location.hash = changed(changes);
}

/**
 * A warning for each part of the address that a page cannot follow. `offered` has the page's keys,
 * each with its choices, or with null if it takes any text.
 */
function unknownChoices(params, offered) {
  return Object.entries(params).map(([key, value]) => {
    if (!Object.hasOwn(offered, key))
      return warning(`The address has "${key}", which this page ignores. It knows ${Object.keys(offered).join(", ")}.`);
    const choices = offered[key];
    const others = choices?.length ? `The choices are: ${choices.join("; ")}.` : "There is none to choose.";
    return (
      value &&
      choices?.includes(value) === false &&
      warning(`The address asks for the ${key} "${value}", which this page does not have. ${others}`)
    );
  });
}

function identity({ name, params }, view) {
  return JSON.stringify([
    name,
    Object.entries(params)
      .filter(([key]) => !view.keeps?.includes(key))
      .sort(),
  ]);
}

async function route() {
  const place = here();
  const mine = ++turn;
  const main = document.querySelector("main");
  if (shown?.view.update && identity(place, shown.view) === identity(shown.place, shown.view)) {
    shown.view.update(place.params);
  } else {
    let view;
    try {
      if (!views.has(place.name)) throw new Error("This board has no such page.");
      view = await views.get(place.name)(place.params);
    } catch (error) {
      const back = el("a", { href: address("overview") }, "Go to the overview");
      view = {
        title: "Not found",
        content: [el("h1", {}, "Not found"), el("p", {}, error.message), back],
      };
    }
    if (mine !== turn) return;
    show(main, place, view);
  }
  main.dataset.address = location.hash;
}

function show(main, place, view) {
  const moved = shown && (shown.place.name !== place.name || place.params.id);
  releaseCharts();
  fill(main, view.content);
  view.update?.(place.params);
  document.title = `${view.title} · subgridbench`;
  // Each printed page has this in its margin.
  document.documentElement.style.setProperty("--subject", `"${CSS.escape(document.title)}"`);
  for (const link of document.querySelectorAll("header nav a[data-views]")) {
    link.ariaCurrent = link.dataset.views.split(" ").includes(place.name) ? "page" : null;
  }
  if (moved || history.state) scrollTo(0, history.state?.scroll ?? 0);
  if (shown && !main.contains(document.activeElement)) main.focus({ preventScroll: true });
  shown = { place, view };
}

// A view may arrive after the browser has tried to restore its place.
addEventListener("scrollend", () => history.replaceState({ scroll: scrollY }, ""));
addEventListener("hashchange", route);
addEventListener("DOMContentLoaded", () => {
  document
    .querySelector(".skip")
    .addEventListener("click", () => document.querySelector("main").focus());
  route();
});
