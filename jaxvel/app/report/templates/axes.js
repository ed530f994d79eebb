// What the scripts that draw on a canvas share.
"use strict";
const nearest = (values, value) =>
  values.reduce((best, v, k) => (Math.abs(v - value) < Math.abs(values[best] - value) ? k : best), 0);
const share = (value, [low, high]) => (value - low) / (high - low);
const within = (part, [low, high]) => low + part * (high - low);
const shown = (value, unit, digits = 7) => String(Number((value * unit.factor).toPrecision(digits)));

function ticks([low, high], most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (power * factor) <= most);
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count || 0 }, (_, k) => (first + k) * step);
}

// A canvas's pen, and functions that clear it, draw a line and write.
function drawing(canvas, width, height) {
  const pen = canvas.getContext("2d");
  return {
    pen,
    clear() {
      const ratio = 2 * Math.min(window.devicePixelRatio, 1.5);
      Object.assign(canvas, { width: width * ratio, height: height * ratio });
      pen.scale(ratio, ratio);
      pen.font = "12px system-ui, sans-serif";
    },
    line(points, colour, dashes = []) {
      pen.strokeStyle = colour;
      pen.setLineDash(dashes);
      pen.beginPath();
      for (const [x, y] of points) pen.lineTo(x, y);
      pen.stroke();
    },
    write(words, x, y, align = "center", colour = "#1c2126") {
      Object.assign(pen, { textAlign: align, textBaseline: "middle", fillStyle: colour });
      pen.fillText(words, x, y);
    },
  };
}
