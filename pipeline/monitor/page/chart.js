// A line chart over time, in SVG, with a legend that shows the values under the pointer.

const WAITING = "Waiting for traffic";
const MARGIN = { left: 44, right: 6, top: 8, bottom: 22 };
const HALF_LABEL = 20; // a time any nearer the right edge would hang over it
const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
const TIME_STEPS = [[SECOND, [1, 2, 5, 10, 15, 30]], [MINUTE, [1, 2, 5, 10, 15, 30]], [HOUR, [1, 2, 3, 6, 12]]]
  .flatMap(([unit, counts]) => counts.map((count) => count * unit));
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

function element(name, ...children) {
  const node = document.createElement(name);
  node.append(...children);
  return node;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 2.5, 5, 10].find((digit) => digit * power >= least) * power;
}

function timeTicks(first, last, most) {
  const least = (last - first) / most;
  const step = TIME_STEPS.find((each) => each >= least) ?? Math.ceil(least / DAY) * DAY;
  const [from, to] = step >= DAY ? [5, 10] : [11, step >= MINUTE ? 16 : 19];
  const ticks = [];
  for (let time = Math.ceil(first / step) * step; time <= last; time += step) {
    ticks.push([time, new Date(time).toISOString().slice(from, to)]);
  }
  return ticks;
}

export class Chart {
  #svg;
  #legend = element("ul");
  #format;
  #ifEmpty = WAITING;
  #series = [];
  #pointer = null;

  constructor(figure) {
    this.#svg = shape("svg", { role: "img", "aria-label": figure.querySelector("h2").textContent });
    this.#legend.className = "legend";
    figure.append(this.#svg, this.#legend);
    const point = (x) => {
      this.#pointer = x;
      this.#draw();
    };
    this.#svg.onpointermove = (event) => point(event.clientX - this.#svg.getBoundingClientRect().left);
    this.#svg.onpointerleave = () => point(null);
    new ResizeObserver(() => this.#draw()).observe(this.#svg);
  }

  // Each series is {name, colour, points: [[time, value]], dashed, filled}, with its times in order.
  show(series, { format, ifEmpty = WAITING }) {
    this.#format = format;
    this.#ifEmpty = ifEmpty;
    this.#series = series.filter(({ points }) => points.length);
    this.#draw();
  }

  #draw() {
    const { width, height } = this.#svg.getBoundingClientRect();
    const series = this.#series;
    if (!series.length) {
      const centre = { x: width / 2, y: height / 2, "text-anchor": "middle" };
      this.#svg.replaceChildren(shape("text", centre, this.#ifEmpty));
      this.#legend.replaceChildren();
      return;
    }
    const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
    const last = Math.max(...series.map(({ points }) => points.at(-1)[0]));
    const first = Math.min(last - 5 * SECOND, ...series.map(({ points }) => points[0][0]));
    const peak = Math.max(...series.flatMap(({ points }) => points.map(([, value]) => value))) || 1;
    const step = roundStep(peak / 5), steps = Math.ceil(peak / step);
    const x = (time) => left + ((right - left) * (time - first)) / (last - first);
    const y = (value) => bottom - ((bottom - top) * value) / (steps * step);

    const shapes = [];
    for (let i = 0; i <= steps; i++) {
      const level = y(i * step);
      shapes.push(
        shape("line", { class: "grid", x1: left, x2: right, y1: level, y2: level }),
        shape("text", { x: left - 8, y: level + 4, "text-anchor": "end" }, compact.format(i * step)),
      );
    }
    for (const [time, label] of timeTicks(first, last, Math.max(1, (right - left) / 70))) {
      if (x(time) > width - HALF_LABEL) continue;
      shapes.push(shape("text", { x: x(time), y: height - 4, "text-anchor": "middle" }, label));
    }
    const cursor = Math.max(left, Math.min(this.#pointer ?? right, right));
    if (this.#pointer !== null) {
      shapes.push(shape("line", { class: "cursor", x1: cursor, x2: cursor, y1: top, y2: bottom }));
    }

    const keys = series.map(({ name, colour, points, dashed, filled }) => {
      const line = "M" + points.map(([time, value]) => `${x(time).toFixed(1)},${y(value).toFixed(1)}`).join("L");
      const [time, value] = points.findLast(([each]) => x(each) <= cursor + 0.5) ?? points[0];
      const group = shape("g", {});
      if (filled) group.append(shape("path", { class: "area", d: `${line}V${bottom}H${x(points[0][0])}Z` }));
      group.append(
        shape("path", { class: dashed ? "line dashed" : "line", d: line }),
        shape("circle", { cx: x(time), cy: y(value), r: 3 }),
      );
      shapes.push(group);
      const key = element("li", element("span", name), element("b", this.#format(value)));
      group.style.color = key.style.color = `var(--${colour})`;
      return key;
    });
    this.#svg.replaceChildren(...shapes);
    this.#legend.replaceChildren(...keys);
  }
}
