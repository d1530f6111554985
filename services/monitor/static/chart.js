// The norms by round. uPlot gets their logarithms on a linear scale, which holds over any number of decades.

const FONT = "12px system-ui, sans-serif";
const FEW_POINTS = 40;

let plot = null;
let shown = null;
let isZoomed = false;

const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const digits = (value) => (value > 0 ? Math.log10(value) : null);
const scientific = (value) => value.toExponential(2).replace(/(?<=[+-])\d$/, "0$&");
const whole = (value) => value.toLocaleString("en-US");
const labels = (chart) => chart?.series.map((series) => series.label).join();

function power(exponent) {
  return `10${[...String(exponent)].map((char) => (char === "-" ? "⁻" : "⁰¹²³⁴⁵⁶⁷⁸⁹"[char])).join("")}`;
}

// The legend gives the values under the pointer, and otherwise the latest.
function legendValue(format) {
  return (self, value, series, index) => {
    const known = index == null ? self.data[series].at(-1) : value;
    return known == null ? "–" : format(known);
  };
}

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

function axis(options) {
  const steps = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].flatMap((e) => [1, 2, 5].map((factor) => factor * 10 ** e));
  const grid = { stroke: colour("line"), width: 1 };
  return { stroke: colour("plain"), font: FONT, grid, ticks: { show: false }, incrs: steps, ...options };
}

function markLosses(self) {
  const { ctx, bbox } = self;
  const ratio = devicePixelRatio;
  let labelledTo = -Infinity;
  ctx.save();
  ctx.fillStyle = colour("bad")();
  ctx.font = FONT.replace("12", 12 * ratio);
  ctx.textAlign = "right";
  ctx.textBaseline = "bottom";
  for (const round of shown.losses.filter((r) => r >= self.scales.x.min && r <= self.scales.x.max)) {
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
      axis({ space: 70, size: 30, values: (_, ticks) => ticks.map(whole) }),
      axis({ space: 26, size: 48, font: FONT.replace("12", "13"), values: (_, ticks) => ticks.map(power) }),
    ],
    series: [
      { label: "round", value: legendValue(whole) },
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

function followSurroundings(box) {
  new ResizeObserver(() => plot?.width !== box.clientWidth && plot?.setSize(size(box))).observe(box);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    // The legend takes its colours only when it is made.
    discard();
    drawChart(box, shown);
  });
}

export function drawChart(box, chart) {
  if (shown === null) followSurroundings(box);
  if (labels(chart) !== labels(shown) || !chart.rounds.length) discard();
  shown = chart;
  if (!chart.rounds.length) return;
  const target = chart.rounds.map(() => digits(chart.target));
  const data = [chart.rounds, ...chart.series.map((series) => series.values.map(digits)), target];
  if (plot === null) plot = create(box, chart, data);
  else if (!isZoomed) plot.setData(data);
}
