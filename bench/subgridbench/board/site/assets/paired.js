// The paired difference of two entries, from the draws that the build stored for each.
// There are too many pairs to hold ready. A test holds this equal to `subgridbench compare`.
"use strict";

function unpacked(text) {
  const bytes = new DataView(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  return Array.from({ length: bytes.byteLength / 8 }, (_, index) =>
    bytes.getFloat64(8 * index, true),
  );
}

function percentile(sorted, share) {
  const place = share * (sorted.length - 1);
  const below = Math.floor(place);
  return sorted[below] + (place - below) * (sorted[Math.ceil(place)] - sorted[below]);
}

/** Half of Welch's interval for a difference of means over seeds. `student` starts at 1 degree. */
function seedReach(scores, student) {
  const total = scores[0].variance + scores[1].variance;
  const part = ({ variance, count }) => (variance / total) ** 2 / Math.max(count - 1, 1);
  return total && student[Math.round(1 / (part(scores[0]) + part(scores[1]))) - 1] * total ** 0.5;
}

function difference(scores, student, spread = 0) {
  const [a, b] = scores.map(({ draws }) => unpacked(draws));
  const [leadA, leadB] = scores.map(({ count }) => (count > 1 ? 0 : spread));
  const reach = seedReach(scores, student);
  const [value, ...drawn] = a.map((own, index) => own - b[index]);
  const sorted = Float64Array.from(drawn.filter(Number.isFinite)).sort();
  const [low, high] = [0.025, 0.975].map((share) => {
    if (!sorted.length) return null;
    const bound = percentile(sorted, share);
    return reach ? value + Math.sign(share - 0.5) * Math.hypot(bound - value, reach) : bound;
  });
  return {
    a: a[0],
    b: b[0],
    difference: value,
    low,
    high,
    better: low > 0 && value > leadA ? "A" : high < 0 && -value > leadB ? "B" : "",
  };
}

/** Of two rows: {blocks, skill, variables: [[name, difference]]}, or {reason} that there is none. */
async function pairedDifference(rowA, rowB) {
  if (rowA.fingerprint !== rowB.fingerprint || rowA.split !== rowB.split) {
    return { reason: "they were scored on different data" };
  }
  const [a, b] = await Promise.all([rowA, rowB].map((row) => load(`draws/${row.id}`)));
  if (!a || !b)
    return { reason: `${(a ? rowB : rowA).name} has no skill that follows from its sums` };
  if (a.pairing !== b.pairing) return { reason: "they have different blocks of time or targets" };
  const student = a.student.length > b.student.length ? a.student : b.student;
  const spread = Math.max(a.spread, b.spread);
  return {
    blocks: a.blocks,
    seeds: [a.skill.count, b.skill.count],
    spread,
    skill: difference([a.skill, b.skill], student, spread),
    variables: a.variables.map(([name, own], index) => [
      name,
      difference([own, b.variables[index][1]], student),
    ]),
  };
}
