// A uPlot chart with a cursor, and with zoom by mouse or keys. The server owns the span of x, since
// it sends more detail for a shorter span. The span of y belongs to the browser.
import { toRaw } from "vue";
import { uPlot } from "nicegui-uplot";
import { loadResource } from "../../static/utils/resources.js";

const FONT = "11px system-ui, sans-serif";
const trimmed = (value, digits) => (value == null ? "" : String(+value.toPrecision(digits)));
// In steps, so that the plot does not move whenever a tick gains a digit.
const axisWidth = (_, ticks) => ((ticks ?? []).some((tick) => tick.length > 6) ? 78 : 54);
const scaled = ([low, high], centre, factor) => [low, high].map((end) => centre + (end - centre) * factor);

export default {
  template: `<div tabindex="0" role="img" @keydown="press" @dblclick="unzoom"></div>`,
  props: { options: Object, data: Array, span: Array, resourcePath: String, keepZoom: Boolean },
  emits: ["zoom"],
  async mounted() {
    await this.$nextTick();
    await loadResource(`${window.path_prefix}${this.resourcePath}/uPlot.min.css`);
    this.observer = new ResizeObserver(this.resize);
    this.observer.observe(this.$el);
    this.create();
  },
  unmounted() {
    this.observer?.disconnect();
    this.chart?.destroy();
  },
  watch: {
    // The server sends all the props with every change.
    data() {
      if (!this.chart) return;
      if (JSON.stringify(this.options) !== this.made) this.create();
      else this.chart.setData(toRaw(this.data));
    },
  },
  methods: {
    create() {
      const { xLabel, yLabel, traces, group, isLog, areDots } = toRaw(this.options);
      const ticks = (_, values) => values.map((value) => (value == null ? "" : trimmed(value, 9)));
      const axis = { font: FONT, labelFont: FONT, labelSize: 14, values: ticks, stroke: "#33363b" };
      const grid = { stroke: "#e3e5e8", width: 1 };
      if (yLabel !== this.yLabel) this.ySpan = null;
      [this.made, this.yLabel] = [JSON.stringify(this.options), yLabel];
      this.chart?.destroy();
      const options = {
        width: this.$el.clientWidth,
        height: 100,
        padding: [8, 12, 0, 0],
        pxAlign: false,
        scales: {
          x: { time: false, range: (_, low, high) => this.xRange(low, high) },
          y: { distr: isLog ? 3 : 1, range: (_, low, high) => this.yRange(low, high) },
          gate: { range: [0, 1] },
        },
        axes: [
          { ...axis, grid, ticks: grid, label: xLabel, size: 22, gap: 0, space: 64 },
          { ...axis, grid, ticks: grid, label: yLabel, size: axisWidth, gap: 0, space: 24 },
        ],
        series: [
          { label: " ", value: (_, x) => (x == null ? "" : `${xLabel}: ${trimmed(x, 7)}`) },
          ...traces.map((trace) => ({
            width: areDots ? 0.001 : 1.5,
            points: { show: !!areDots, size: 7, fill: trace.stroke },
            value: (_, y) => trimmed(y, 6),
            ...trace,
          })),
        ],
        cursor: {
          drag: { x: true, y: true, uni: 20, dist: 4, setScale: false },
          bind: { dblclick: () => null },
          sync: group && { key: group, filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } },
        },
        hooks: { setSelect: [this.zoomToSelection] },
      };
      this.chart = new uPlot(options, toRaw(this.data), this.$el);
      this.observer.observe(this.$el.querySelector(".u-legend"));
      this.resize();
    },
    resize() {
      const legend = this.$el?.querySelector(".u-legend");
      if (!legend) return;
      const [width, height] = [this.$el.clientWidth, Math.max(this.$el.clientHeight - legend.offsetHeight, 60)];
      if (width !== this.chart.width || height !== this.chart.height) this.chart.setSize({ width, height });
    },
    xRange(low, high) {
      if (this.span) return [...this.span];
      if (low == null) return [0, 1];
      return this.options.areDots || low === high ? [low - 0.5, high + 0.5] : [low, high];
    },
    yRange(low, high) {
      if (this.ySpan) return this.ySpan;
      if (this.options.isLog) return low > 0 ? uPlot.rangeLog(low, high, 10, true) : [0.1, 10];
      if (low == null) return [0, 1];
      // A floor under the whole record keeps the noise of a dead signal from looking like a signal.
      if (this.options.leastTop && !this.span) return [0, Math.max(1.1 * high, this.options.leastTop)];
      const margin = Math.max(0.08 * (high - low), 2e-5 * Math.abs(high)) || 1;
      return [low - margin, high + margin];
    },
    zoomY(span) {
      if (span && !(span[1] - span[0] > 1e-9 * Math.abs(span[1]))) return;
      this.ySpan = span;
      this.chart?.setData(toRaw(this.data));
    },
    unzoom() {
      this.zoomY(null);
      this.$emit("zoom", null);
    },
    zoomToSelection(chart) {
      const { left, top, width, height } = chart.select;
      if (!width || !height) return;
      const xSpan = [left, left + width].map((at) => chart.posToVal(at, "x"));
      const ySpan = [top + height, top].map((at) => chart.posToVal(at, "y"));
      chart.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
      if (width < chart.over.clientWidth - 2) this.$emit("zoom", xSpan);
      if (height < chart.over.clientHeight - 2) this.zoomY(ySpan);
    },
    press(event) {
      const { chart } = this;
      const { x, y } = chart.scales;
      const width = chart.over.clientWidth;
      const left = chart.cursor.left >= 0 ? chart.cursor.left : width / 2;
      const move = (pixels) => {
        const to = Math.min(Math.max(left + pixels * (event.shiftKey ? 20 : 1), 0), width);
        chart.setCursor({ left: to, top: chart.over.clientHeight / 2 }, true, true);
      };
      const zoomX = (factor) => this.$emit("zoom", scaled([x.min, x.max], chart.posToVal(left, "x"), factor));
      const zoomY = (factor) => {
        const centre = chart.data[1]?.[chart.posToIdx(left)] ?? (y.min + y.max) / 2;
        const span = scaled([y.min, y.max], centre, factor);
        if (!this.options.isLog || span[0] > 0) this.zoomY(span);
      };
      const action = {
        ArrowLeft: () => move(-2),
        ArrowRight: () => move(2),
        ArrowUp: () => zoomY(0.5),
        ArrowDown: () => zoomY(2),
        "+": () => zoomX(0.5),
        "=": () => zoomX(0.5),
        "-": () => zoomX(2),
        Escape: this.unzoom,
      }[event.key];
      if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      action();
    },
  },
};
