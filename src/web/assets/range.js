// Time ranges, and usage cut into their hours or UTC days.

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

/** @typedef {{id: string, label: string, steps: number, step: number}} Range */
/** @typedef {CallTotals & {label: string}} Bucket */

/** @type {Range[]} */
export const RANGES = [
  { id: "24h", label: "Last 24 hours", steps: 24, step: HOUR },
  { id: "7d", label: "Last 7 days", steps: 7, step: DAY },
  { id: "30d", label: "Last 30 days", steps: 30, step: DAY },
];

const HOUR_LABEL = new Intl.DateTimeFormat(undefined, { weekday: "short", hour: "numeric" });
const DAY_LABEL = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", timeZone: "UTC" });

/** @param {string | null} id */
export const rangeOf = (id) => RANGES.find((range) => range.id === id) ?? RANGES[0];

/** @param {Range} range */
export const isHourly = (range) => range.step === HOUR;

/** The present hour or day is a range's last. @param {Range} range */
export const startOf = ({ steps, step }) => new Date((Math.floor(Date.now() / step) - steps + 1) * step);

/**
 * Every step of the range, those without traffic too.
 * @param {Range} range
 * @param {[time: string, tally: CallTotals][]} tallies
 * @returns {Bucket[]}
 */
export function bucketsOf(range, tallies) {
  const [start, labels] = [startOf(range).getTime(), isHourly(range) ? HOUR_LABEL : DAY_LABEL];
  const buckets = Array.from({ length: range.steps }, (_, index) => ({
    label: labels.format(start + index * range.step),
    calls: 0,
    credits: 0,
    denied: 0,
  }));
  for (const [time, tally] of tallies) {
    // The gate's clock may be ahead of this one.
    const bucket = buckets[Math.min(range.steps - 1, Math.floor((Date.parse(time) - start) / range.step))];
    if (!bucket) continue;
    bucket.calls += tally.calls;
    bucket.credits += tally.credits;
    bucket.denied += tally.denied;
  }
  return buckets;
}
