// Numbers as text.
"use strict";

const NONE = "–";
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const FIXED = [0, 1, 2, 3].map((digits) => {
  const places = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return new Intl.NumberFormat("en", { ...places, roundingMode: "halfEven", useGrouping: false });
});

/** Rounds the exact value half to even, as Python does, so that the terminal shows the same. */
function fixed(value, digits = 3) {
  if (value == null) return NONE;
  if (Math.abs(value) >= 1e4) return value.toExponential(2);
  return FIXED[digits].format(value.toFixed(40)).replace(/^-(?=[0.]+$)/, "");
}

const bounds = (low, high) => (low == null ? "" : `[${fixed(low)}, ${fixed(high)}]`);
const compact = (value) => (value == null ? NONE : COMPACT.format(value).replace("K", "k"));
const whole = (value) => Math.round(value).toLocaleString("en");
const counted = (count, one, many = `${one}s`) => `${whole(count)} ${count === 1 ? one : many}`;
const significant = (value) => String(Number(value.toPrecision(3)));
const ratioText = ({ reference_ratio: ratio }) => ratio && `${significant(ratio)} × the reference network`;
const days = (value) => `${significant(value)} day${value === 1 ? "" : "s"}`;

/** Only a whole share reads as 100 %. */
function percent(share) {
  if (share == null) return NONE;
  return share === 1 ? "100\u00a0%" : `${fixed(Math.min(100 * share, 99.9), 1)}\u00a0%`;
}
