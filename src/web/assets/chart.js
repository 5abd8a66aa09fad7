// A bar chart. The pointer, or the arrow keys, pick a bar to read.
import { fill, h } from "./dom.js";

/** The least round number that is not below a value. @param {number} value */
function ceiling(value) {
  if (value <= 1) return 1;
  const unit = 10 ** Math.floor(Math.log10(value));
  return Math.ceil(value / unit) * unit;
}

/**
 * @param {string} title
 * @param {import("./range.js").Bucket[]} buckets
 * @param {keyof CallTotals} figure
 * @param {(value: number) => string} format
 */
export function chart(title, buckets, figure, format) {
  const highest = Math.max(...buckets.map((bucket) => bucket[figure]));
  const [top, last, readout] = [ceiling(highest), buckets.length - 1, h("output")];
  const slots = buckets.map((bucket, index) => {
    const bar = h("span");
    if (bucket[figure] > 0) bar.style.height = `max(2px, ${(100 * bucket[figure]) / top}%)`;
    const slot = h("div", {}, bar);
    slot.addEventListener("pointerenter", () => pick(index));
    return slot;
  });
  const element = h(
    "div",
    {
      class: `chart ${figure}`,
      tabindex: 0,
      role: "group",
      "aria-label": `${title} over time. The arrow keys read each bar.`,
    },
    h("div", { class: "chart-scale" }, h("span", {}, highest > 0 ? format(top) : "None in this range"), readout),
    h("div", { class: "bars" }, ...slots),
    h("div", { class: "chart-scale" }, h("span", {}, buckets[0].label), h("span", {}, buckets[last].label)),
  );

  let picked = -1;
  /** @param {number} index -1 for none. */
  function pick(index) {
    picked = index;
    slots.forEach((slot, at) => slot.classList.toggle("picked", at === index));
    fill(readout, index >= 0 && `${buckets[index].label}: ${format(buckets[index][figure])}`);
  }
  element.addEventListener("focus", () => picked < 0 && pick(last));
  element.addEventListener("blur", () => pick(-1));
  element.addEventListener("mouseleave", () => pick(-1));
  element.addEventListener("keydown", (event) => {
    const wanted = { ArrowLeft: picked - 1, ArrowRight: picked + 1, Home: 0, End: last }[event.key];
    if (wanted === undefined) return;
    event.preventDefault();
    pick(Math.min(last, Math.max(0, wanted)));
  });
  return element;
}
