// Elements and controls. Text only ever becomes a text node, so markup in a name stays text.
"use strict";

/** An element from "tag.class.class", its attributes and its children. Null and false are skipped. */
function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value === true ? "" : value);
  }
  if (classes.length) node.classList.add(...classes);
  fill(node, children);
  return node;
}

/** Replaces a node's children, and returns the focus to the control that had it. */
function fill(node, ...children) {
  const focused = node.contains(document.activeElement) && document.activeElement.id;
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

const note = (...children) => el("p.note", {}, children);
const warning = (text) => el("p.warning", {}, text);
const small = (...children) => el("small", {}, children);
const section = (title, ...children) => el("section", {}, el("h2", {}, title), children);

/** Text that may break after each underscore. */
const breakable = (text) => text.split(/(?<=_)/).flatMap((part, n) => [n > 0 && el("wbr"), part]);

/** A link if the address is on the web, and otherwise its text. */
function outsideLink(address) {
  if (!/^https?:\/\/\S+$/i.test(address)) return address;
  return el("a", { href: address, rel: "noopener noreferrer nofollow" }, address);
}

/** A list of [term, description], less the terms that have none. */
function facts(pairs) {
  const given = pairs.filter(([, value]) => value);
  return el(
    "dl.facts",
    {},
    given.map(([term, value]) => [el("dt", {}, term), el("dd", {}, value)]),
  );
}

/** A labelled menu of [value, text] that sets one key of the address. */
function menu(key, label, options, chosen, also = {}) {
  const onchange = (event) => change({ ...also, [key]: event.target.value });
  const items = options.map(([value, text]) =>
    el("option", { value, selected: value === chosen }, text),
  );
  return el("label.field", {}, el("span", {}, label), el("select", { id: key, onchange }, items));
}

/** Links of [text, address, current] in a row. */
function tabs(kind, label, items) {
  const links = items.map(([text, href, current], index) =>
    el("a", { id: `${kind}-${index}`, href, "aria-current": current && "true" }, text),
  );
  return el(`nav.${kind}`, { "aria-label": label }, links);
}

/** A table that scrolls sideways by itself, by keyboard too. */
function scrolling(label, table) {
  return el("div.scroll", { tabindex: 0, role: "group", "aria-label": label }, table);
}

/** The tint of a cell that holds an R². */
function tint(r2) {
  if (r2 == null || Number.isNaN(r2)) return null;
  if (r2 < 0) return r2 < -0.005 ? "background: var(--bad-tint)" : null;
  return `background: color-mix(in srgb, var(--accent) ${Math.round(30 * r2)}%, transparent)`;
}

/** A table of ready cells, as report/tables.py makes them. With `stacks`, a phone shows each row as a card. */
function textTable({
  title,
  header,
  rows,
  note: remark,
  text_columns: words = 1,
  ends_with_text: lastToo,
  tinted_from: from,
  stacks,
}) {
  const kind = (index) =>
    index < words || (lastToo && index === header.length - 1) ? "text" : null;
  const cell = (value, index) =>
    el(
      "td",
      {
        class: kind(index),
        style: index >= from ? tint(Number(value)) : null,
        "data-title": stacks && index > 0 && header[index],
      },
      value,
    );
  const heads = header.map((name, index) =>
    name ? el("th", { scope: "col", class: kind(index) }, name.split ? breakable(name) : name) : el("td"),
  );
  const table = el(
    "table.plain",
    { class: stacks && "stacks" },
    el("thead", {}, el("tr", {}, heads)),
    el(
      "tbody",
      {},
      rows.map((row) => el("tr", {}, row.map(cell))),
    ),
  );
  const heading = title && el("h3", {}, title);
  return el("div.block", {}, heading, scrolling(title || "Table", table), [remark].flat().some(Boolean) && note(remark));
}
