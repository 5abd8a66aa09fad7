// Usage, as the overview, a key's page and the portal all show it.
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { dollars, number, words } from "./format.js";
import { table } from "./list.js";
import { badge, code, empty, row, share, when } from "./widgets.js";

/** @typedef {import("./dom.js").Child} Child */

/**
 * Calls, credits and refusals, each with its total and its chart.
 * @param {import("./range.js").Bucket[]} buckets
 * @param {{creditValue?: number, change?: Analytics["trend"]["change"]}} options With a credit's value, credits show as revenue.
 */
export function usageCharts(buckets, { creditValue, change } = {}) {
  /** @param {string} title @param {keyof CallTotals} figure @param {(value: number) => string} format */
  const metric = (title, figure, format) => {
    const total = buckets.reduce((sum, bucket) => sum + bucket[figure], 0);
    return h(
      "section",
      { class: "card metric", "aria-label": title },
      h("h2", {}, title),
      row(h("p", { class: "amount" }, format(total)), trend(change?.[figure], figure !== "denied")),
      chart(title, buckets, figure, format),
    );
  };
  return h(
    "div",
    { class: "columns thirds" },
    metric("Calls", "calls", number),
    creditValue
      ? metric("Revenue", "credits", (credits) => dollars(credits * creditValue))
      : metric("Credits spent", "credits", number),
    metric("Refusals", "denied", number),
  );
}

/** @param {number | null | undefined} percent @param {boolean} isRiseGood */
function trend(percent, isRiseGood) {
  if (!percent) return null;
  const text = `${percent.toLocaleString(undefined, { signDisplay: "always", maximumFractionDigits: 1 })}%`;
  const element = badge(text, percent > 0 === isRiseGood ? "good" : "warn");
  element.title = "Against the period before";
  return element;
}

/**
 * @param {string} heading What is ranked.
 * @param {[name: Child, tally: CallTotals][]} entries
 * @param {keyof CallTotals} by
 * @param {string} advice For when there are none.
 * @param {number} [most]
 */
export function ranking(heading, entries, by, advice, most) {
  const sorted = entries.toSorted(([, a], [, b]) => b[by] - a[by]).slice(0, most);
  return table(
    `Usage by ${heading.toLowerCase()}`,
    [
      [heading, ([name]) => name, "prose"],
      [`By ${by}`, ([, tally]) => share(tally[by], sorted[0][1][by]), "bar optional"],
      ["Calls", ([, tally]) => number(tally.calls), "figure"],
      ["Credits", ([, tally]) => number(tally.credits), "figure"],
    ],
    sorted,
    empty("No calls in this range", advice),
  );
}

/** @param {Usage} usage @param {string} advice */
export const toolRanking = ({ perTool }, advice) =>
  ranking(
    "Tool",
    Object.entries(perTool).map(([tool, tally]) => [code(tool), tally]),
    "calls",
    advice,
  );

/** @param {Call} call */
function outcome({ allowed, denyReason }) {
  if (!allowed) return badge(words(denyReason ?? "refused"), "warn");
  return denyReason === "refund" ? badge("Refunded") : badge("Served", "good");
}

/** @param {(Call & {key?: string})[]} calls @param {string} advice For when there are none. */
export const callTable = (calls, advice) =>
  table(
    "Calls",
    [
      ["Tool", (call) => code(call.tool), "prose"],
      calls.some((call) => call.key) && ["Key", (call) => code(call.key ?? ""), "optional"],
      ["Outcome", outcome],
      ["Credits", (call) => number(call.creditsCharged), "figure optional"],
      ["When", (call) => when(call.timestamp), "figure"],
    ],
    calls,
    empty("No calls yet", advice),
  );
