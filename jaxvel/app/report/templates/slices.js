// Three slices through a 3-D run's volumes. They meet in one point, which sliders and clicks move.
"use strict";
for (const part of document.querySelectorAll(".volumes")) {
  const data = JSON.parse(part.querySelector("script").textContent), { length } = data;
  const canvas = part.querySelector("canvas"), sliders = [...part.querySelectorAll("[type=range]")];
  const [WIDTH, HEIGHT, INK, MARK, NAMES] = [1100, 800, "#1c2126", "#00b7eb", ["x", "y", "depth"]];
  const { pen, clear, line, write } = drawing(canvas, WIDTH, HEIGHT);
  const views = Object.fromEntries(data.views.map((view) => [view.title, unpacked(view)]));
  const gathers = unpacked(data.gathers), ends = views.Velocity.ends, std = views["Velocity uncertainty"];
  const places = [0, 1].map((k) => Array.from({ length: gathers.shape[k] }, (_, n) =>
    within(n / (gathers.shape[k] - 1), gathers.ends[k])));

  // The depth slice is a map: y points up, and both axes have one scale.
  const [wide, tall] = ends.map(([low, high]) => high - low), zoom = Math.min(430 / wide, 340 / tall);
  const slices = [
    { name: "in-line at y =", box: [80, 30, 430, 320], axes: [0, 2], fixed: 1, down: ends[2] },
    { name: "cross-line at x =", box: [590, 30, 400, 320], axes: [1, 2], fixed: 0, down: ends[2] },
    { name: "depth slice at", box: [80, 420, zoom * wide, zoom * tall], axes: [0, 1], fixed: 2, down: [...ends[1]].reverse() },
  ];
  const point = () => sliders.map((slider, k) => within(slider.value / slider.max, ends[k]));
  const metres = (value) => `${shown(value, length, Math.max(4, Math.ceil(Math.log10(Math.abs(value * length.factor)))))} ${length.symbol}`;

  function unpacked(volume) {
    const bytes = Uint8Array.from(atob(volume.numbers), (letter) => letter.charCodeAt(0));
    const isWide = bytes.length > volume.shape.reduce((a, b) => a * b);
    return { ...volume, numbers: isWide ? new Uint16Array(bytes.buffer) : bytes };
  }

  // Linear between the samples; NaN where those that are known have less than half the weight.
  function sample({ numbers, shape, ends, zero, step }, at) {
    let total = 0, known = 0;
    const cells = at.map((v, k) => Math.min(Math.max(share(v, ends[k]) || 0, 0), 1) * (shape[k] - 1));
    for (let corner = 0; corner < 1 << cells.length; corner++) {
      let index = 0, weight = 1;
      for (let k = 0; k < cells.length; k++) {
        const node = Math.floor(cells[k]) + ((corner >> k) & 1);
        weight *= 1 - Math.abs(cells[k] - node);
        index = index * shape[k] + node;
      }
      if (numbers[index]) {
        total += weight * numbers[index];
        known += weight;
      }
    }
    return known < 0.5 ? NaN : zero + (step * total) / known;
  }

  const tint = (view, value) => view.colours[Math.round(255 * Math.min(Math.max(share(value, view.limits), 0), 1))];
  const mixed = (colour, grey, amount) => colour.map((v) => v + amount * (grey - v));

  // Peaks of the image darken the colours and troughs lighten them, as in the sections.
  function colourAt(view, at, shaded) {
    const value = sample(view, at);
    if (Number.isNaN(value)) return [217, 217, 217];
    let colour = tint(view, value);
    const amplitude = shaded ? sample(views.Image, at) : 0;
    if (amplitude) colour = amplitude > 0 ? mixed(colour, 0, 0.75 * amplitude) : mixed(colour, 255, -0.55 * amplitude);
    return view === views.Velocity && std && Number.isNaN(sample(std, at)) ? mixed(colour, 255, 0.55) : colour;
  }

  function paint([left, top, width, height], colour) {
    const [columns, rows] = [Math.ceil(width / 3), Math.ceil(height)], pixels = new ImageData(columns, rows);
    for (let k = 0; k < columns * rows; k++) {
      pixels.data.set([...colour(((k % columns) + 0.5) / columns, (Math.floor(k / columns) + 0.5) / rows), 255], 4 * k);
    }
    const buffer = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
    buffer.getContext("2d").putImageData(pixels, 0, 0);
    pen.drawImage(buffer, left, top, width, height);
    line([[left, top], [left + width, top], [left + width, top + height], [left, top + height], [left, top]], INK);
  }

  // Paints a panel and names its axes. Returns the function from their values to the canvas.
  function panel(box, title, names, across, down, colour) {
    const [left, top, width, height] = box, base = top + height;
    const place = (u, v) => [left + width * share(u, across), top + height * share(v, down)];
    paint(box, (u, v) => colour(within(u, across), within(v, down)));
    for (const value of ticks(across, Math.max(width / 70, 1))) {
      const [x] = place(value, 0);
      line([[x, base], [x, base + 4]], INK);
      write(shown(value, length), x, base + 14);
    }
    for (const value of ticks([...down].sort((a, b) => a - b), Math.max(height / 45, 1))) {
      const [, y] = place(0, value);
      line([[left - 4, y], [left, y]], INK);
      write(shown(value, length), left - 7, y, "right");
    }
    write(title, left + width / 2, top - 12);
    write(`${names[0]} (${length.symbol})`, left + width / 2, base + 32);
    pen.rotate(-Math.PI / 2);
    write(`${names[1]} (${length.symbol})`, -top - height / 2, left - 64);
    pen.rotate(Math.PI / 2);
    return place;
  }

  function draw() {
    const view = views[part.querySelector("[type=radio]:checked").value], at = point();
    const shaded = part.querySelector("[type=checkbox]").checked && view.unit && view !== views["Start model"];
    const gather = places.map((along, k) => along[nearest(along, at[k])]);
    clear();
    for (const { name, box, axes: [a, b], fixed, down } of slices) {
      const title = `${name} ${metres(at[fixed])}`, own = [...at];
      const place = panel(box, title, [NAMES[a], NAMES[b]], ends[a], down, (u, v) => {
        [own[a], own[b]] = [u, v];
        return colourAt(view, own, shaded);
      });
      line(ends[a].map((u) => place(u, at[b])), MARK, [4, 4]);
      line(ends[b].map((v) => place(at[a], v)), MARK, [4, 4]);
      if (fixed !== 2) continue;
      for (const x of places[0]) for (const y of places[1]) write("·", ...place(x, y));
      pen.beginPath();
      pen.arc(...place(...gather), 5, 0, 2 * Math.PI);
      Object.assign(pen, { fillStyle: MARK, strokeStyle: INK }).setLineDash([]);
      pen.fill();
      pen.stroke();
    }
    const offsets = gathers.ends[2], title = `image gather at x = ${metres(gather[0])}, y = ${metres(gather[1])}`;
    const place = panel([590, 420, 400, 340], title, ["offset", "depth"], offsets, ends[2], (offset, z) =>
      tint(gathers, sample(gathers, [...gather, offset, z])));
    line(offsets.map((offset) => place(offset, at[2])), MARK, [4, 4]);
    if (view.unit) {
      paint([1010, 30, 14, 320], (_, v) => tint(view, within(1 - v, view.limits)));
      for (const value of ticks(view.limits, 8)) write(shown(value, view.unit), 1030, 350 - 320 * share(value, view.limits), "left");
      write(view.unit.symbol, 1010, 18, "left");
    }

    const words = Object.values(views).filter((own) => own.unit).map((own) => {
      const value = sample(own, at);
      return `${own.title.toLowerCase()} ${Number.isNaN(value) ? "unknown" : `${shown(value, own.unit, own.digits)} ${own.unit.symbol}`}`;
    });
    part.querySelector("output").textContent = `At ${at.map((v, k) => `${NAMES[k]} = ${metres(v)}`).join(", ")}: ${words.join(", ")}.`;
  }

  canvas.addEventListener("click", (event) => {
    const frame = canvas.getBoundingClientRect(), scale = WIDTH / frame.width;
    const [x, y] = [(event.clientX - frame.left) * scale, (event.clientY - frame.top) * scale];
    for (const { box: [left, top, width, height], axes, down } of slices) {
      const [u, v] = [(x - left) / width, (y - top) / height];
      if (Math.min(u, v, 1 - u, 1 - v) < 0) continue;
      [u, share(within(v, down), ends[axes[1]])].forEach((own, k) => (sliders[axes[k]].value = own * sliders[axes[k]].max));
      draw();
    }
  });
  part.addEventListener("input", draw);
  part.classList.add("live");
  draw();
}
