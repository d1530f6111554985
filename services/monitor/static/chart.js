// Plots a run's norms by round. uPlot is given their logarithms on a linear scale, which works over any
// number of decades.

const FONT = "12px system-ui, sans-serif";
// Up to this many rounds, each gets a dot on its line.
const FEW_POINTS = 40;
const SUPERSCRIPT_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

let plot = null;
let shownChart = null;
let isZoomed = false;

// Returns a function that reads a colour from page.css, so that each drawing follows the current theme.
const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const logarithm = (value) => (value > 0 ? Math.log10(value) : null);
// The exponent gets two digits, as in 1.50e-08, to match the figures that the monitor formats.
const scientific = (value) => value.toExponential(2).replace(/(?<=[+-])\d$/, "0$&");
const withCommas = (value) => value.toLocaleString("en-US");
const labelsOf = (chart) => chart?.series.map((series) => series.label).join();

// Writes -8 as 10⁻⁸.
function powerOfTen(exponent) {
  const raised = [...String(exponent)].map((char) => (char === "-" ? "⁻" : SUPERSCRIPT_DIGITS[char]));
  return `10${raised.join("")}`;
}

// The legend gives the values under the pointer, and otherwise the latest.
function legendValue(format) {
  return (self, value, series, index) => {
    const known = index == null ? self.data[series].at(-1) : value;
    return known == null ? "–" : format(known);
  };
}

// Returns uPlot's options for one series. `name` is that of its colour in page.css.
function line(label, name, style) {
  return {
    label,
    stroke: colour(name),
    value: legendValue((value) => scientific(10 ** value)),
    pxAlign: 0,
    points: { show: (self) => self.data[0].length <= FEW_POINTS, size: 6, fill: colour(name) },
    ...style,
  };
}

// Returns uPlot's options for an axis. Its ticks fall on whole numbers: 1, 2 or 5 times a power of ten.
function axis(options) {
  const steps = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].flatMap((e) => [1, 2, 5].map((factor) => factor * 10 ** e));
  const grid = { stroke: colour("line"), width: 1 };
  return { stroke: colour("plain"), font: FONT, grid, ticks: { show: false }, incrs: steps, ...options };
}

// Draws a vertical line at each round in which a site was lost, with a label where there is room.
function markLosses(self) {
  const { ctx, bbox } = self;
  const ratio = devicePixelRatio;
  let labelledTo = -Infinity;
  ctx.save();
  ctx.fillStyle = colour("bad")();
  ctx.font = FONT.replace("12", 12 * ratio);
  ctx.textAlign = "right";
  ctx.textBaseline = "bottom";
  for (const round of shownChart.losses.filter((r) => r >= self.scales.x.min && r <= self.scales.x.max)) {
    const x = Math.round(self.valToPos(round, "x", true));
    ctx.globalAlpha = 0.5;
    ctx.fillRect(x, bbox.top, ratio, bbox.height);
    ctx.globalAlpha = 1;
    if (x - labelledTo > 60 * ratio) {
      ctx.fillText("site lost", x + 18 * ratio, bbox.top - 2 * ratio);
      labelledTo = x;
    }
  }
  ctx.restore();
}

function size(box) {
  return { width: box.clientWidth, height: box.clientWidth < 560 ? 250 : 330 };
}

function create(box, chart, data) {
  const options = {
    ...size(box),
    padding: [18, 20, 0, 0],
    scales: {
      x: { time: false, range: (_, low, high) => [low, Math.max(high, low + 1)] },
      y: { range: (_, low, high) => [Math.floor(low - 0.2), Math.ceil(high + 0.1)] },
    },
    axes: [
      axis({ space: 70, size: 30, values: (_, ticks) => ticks.map(withCommas) }),
      axis({ space: 26, size: 48, font: FONT.replace("12", "13"), values: (_, ticks) => ticks.map(powerOfTen) }),
    ],
    series: [
      { label: "round", value: legendValue(withCommas) },
      ...chart.series.map(({ label, field }) => line(label, field, { width: field === "error" ? 2.5 : 1.5 })),
      line("target", "good", { width: 1, dash: [6, 5], points: { show: false } }),
    ],
    legend: { markers: { dash: (self, index) => (self.series[index].dash ? "dashed" : "solid") } },
    cursor: { y: false },
    hooks: { draw: [markLosses], setSelect: [(self) => (isZoomed ||= self.select.width > 0)] },
  };
  const made = new uPlot(options, data, box);
  made.over.addEventListener("dblclick", () => (isZoomed = false));
  return made;
}

function discard() {
  plot?.destroy();
  plot = null;
  isZoomed = false;
}

// Keeps the plot in step with the width of its box, and with the light or dark theme.
function followSizeAndTheme(box) {
  new ResizeObserver(() => {
    if (plot !== null && plot.width !== box.clientWidth) plot.setSize(size(box));
  }).observe(box);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    // The legend takes its colours only when it is made.
    discard();
    drawChart(box, shownChart);
  });
}

// Shows `chart`, from the monitor's state, in the element `box`. New rounds wait while the user has zoomed in.
export function drawChart(box, chart) {
  if (shownChart === null) followSizeAndTheme(box);
  if (labelsOf(chart) !== labelsOf(shownChart) || !chart.rounds.length) discard();
  shownChart = chart;
  if (!chart.rounds.length) return;
  const target = chart.rounds.map(() => logarithm(chart.target));
  const data = [chart.rounds, ...chart.series.map((series) => series.values.map(logarithm)), target];
  if (plot === null) plot = create(box, chart, data);
  else if (!isZoomed) plot.setData(data);
}
