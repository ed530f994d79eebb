// A click on a section shows the image gathers, the focus panels and the velocities there.
"use strict";
for (const station of document.querySelectorAll(".station")) {
  const data = JSON.parse(station.querySelector("script").textContent);
  const area = station.querySelector(".area"), mark = area.querySelector(".mark");
  const canvas = station.querySelector("canvas"), zoom = station.querySelector(".zoom");
  const [WIDTH, HEIGHT, LEFT, TOP, CELL, GAP, TALL] = [1100, 520, 80, 30, 184, 20, 440];
  const { pen, clear, line, write } = drawing(canvas, WIDTH, HEIGHT);
  const STAGES = ["before", "after"], pictures = {};
  let index = nearest(data.x, data.middle), depth = within(0.5, data.depths);

  function draw() {
    clear();
    const [first, last] = data.depths, half = (last - first) / (zoom.checked ? 8 : 2);
    const centre = Math.min(Math.max(depth, first + half), last - half);
    const depths = [centre - half, centre + half], down = (z) => TOP + TALL * share(z, depths);

    function cell(number, title, name, unit, range, paint) {
      const left = LEFT + number * (CELL + GAP), across = (v) => left + CELL * share(v, range);
      pen.save();
      pen.beginPath();
      pen.rect(left, TOP, CELL, TALL);
      pen.clip();
      paint(left, across);
      line([[left, down(depth)], [left + CELL, down(depth)]], "#00b7eb", [4, 4]);
      pen.restore();
      pen.setLineDash([]);
      pen.strokeStyle = "#1c2126";
      pen.strokeRect(left, TOP, CELL, TALL);
      for (const value of ticks(range, 4)) {
        line([[across(value), TOP + TALL], [across(value), TOP + TALL + 4]], "#1c2126");
        const words = shown(value, unit), room = (CELL + GAP - pen.measureText(words).width) / 2 - 2;
        if (Math.abs(across(value) - left - CELL / 2) < room) write(words, across(value), TOP + TALL + 14);
      }
      write(title, left + CELL / 2, TOP - 12);
      write(`${name} (${unit.symbol})`, left + CELL / 2, TOP + TALL + 34);
    }

    // Each picture holds the strips of all positions side by side.
    function strip(picture, left) {
      const width = picture.width / data.x.length, row = (down(last) - down(first)) / (picture.height - 1);
      const target = [left, down(first) - row / 2, CELL, row * picture.height];
      pen.drawImage(picture, index * width + 0.5, 0, width - 1, picture.height, ...target);
    }

    STAGES.forEach((stage, k) => {
      cell(k, `image gather ${stage}`, "offset", data.length, data.offsets, (left) =>
        strip(pictures[stage].gathers, left));
      cell(2 + k, `focus panel ${stage}`, "time", data.time, data.lags, (left, across) => {
        strip(pictures[stage].panels, left);
        line([[across(0), TOP], [across(0), TOP + TALL]], "#00b7eb");
      });
    });

    const profiles = STAGES.map((stage) => data[stage].velocity[index]), std = data.std?.[index] ?? [];
    const seen = profiles.flatMap((own) => own.filter((_, k) => Math.abs(data.z[k] - centre) <= half));
    const wells = data.wells.filter((well) => nearest(data.x, well.x) === index);
    for (const [v, z] of wells.flatMap((well) => well.curves.flat())) if (Math.abs(z - centre) <= half) seen.push(v);
    const range = [0.94 * Math.min(...seen), 1.06 * Math.max(...seen)];
    cell(4, "velocity profile", "velocity", { symbol: "m/s", factor: 1 }, range, (left, across) => {
      pen.fillStyle = `${data.colours[1]}40`;
      pen.beginPath();
      std.forEach((size, k) => {
        const [low, high] = [-2, 2].map((count) => across(profiles[1][k] + count * size));
        const row = down(data.z[1]) - down(data.z[0]);
        if (size !== null) pen.rect(low, down(data.z[k]) - row / 2, high - low, row);
      });
      pen.fill();
      profiles.forEach((own, k) => {
        line(own.map((v, row) => [across(v), down(data.z[row])]), data.colours[k]);
        write(STAGES[k], left + CELL - 8, TOP + 14 + 16 * k, "right", data.colours[k]);
      });
      wells.forEach((well, k) => {
        for (const curve of well.curves) line(curve.map(([v, z]) => [across(v), down(z)]), "#1c2126");
        for (const z of well.depths) line([[left, down(z)], [left + CELL, down(z)]], "#1c2126", [1, 3]);
        write(well.name, left + CELL - 8, TOP + 46 + 16 * k, "right");
      });
    });

    for (const z of ticks(depths, 8)) {
      line([[LEFT - 4, down(z)], [LEFT, down(z)]], "#1c2126");
      write(shown(z, data.length), LEFT - 7, down(z), "right");
    }
    pen.rotate(-Math.PI / 2);
    write(`depth (${data.length.symbol})`, -TOP - TALL / 2, LEFT - 56);

    const row = nearest(data.z, depth), { symbol } = data.length;
    const spread = std[row] ? ` ± ${Number(std[row].toPrecision(2))}` : "";
    const unlit = data.std && std[row] === null ? ", where the ground is not illuminated" : "";
    station.querySelector("output").textContent =
      `At ${data.axis} = ${shown(data.x[index], data.length)} ${symbol} and a depth of ` +
      `${shown(data.z[row], data.length)} ${symbol}: ${profiles[0][row]} m/s before, and ` +
      `${profiles[1][row]}${spread} m/s after${unlit}.`;
    mark.style.left = `${100 * share(data.x[index], data.across)}%`;
    mark.style.setProperty("--depth", `${100 * share(depth, data.down)}%`);
  }

  function move(event) {
    const box = area.getBoundingClientRect();
    index = nearest(data.x, within(share(event.clientX, [box.left, box.right]), data.across));
    depth = within(share(event.clientY, [box.top, box.bottom]), data.down);
    draw();
  }

  function step(event) {
    const by = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!by) return;
    event.preventDefault();
    index = Math.min(Math.max(index + by[0], 0), data.x.length - 1);
    depth = within(Math.min(Math.max(share(depth, data.depths) + by[1] / 50, 0), 1), data.depths);
    draw();
  }

  const loading = STAGES.flatMap((stage) => {
    pictures[stage] = {};
    return ["gathers", "panels"].map((kind) => new Promise((onload) => {
      pictures[stage][kind] = Object.assign(new Image(), { onload, src: data[stage][kind] });
    }));
  });
  Promise.all(loading).then(() => {
    area.tabIndex = 0;
    area.addEventListener("click", move);
    area.addEventListener("keydown", step);
    zoom.addEventListener("change", draw);
    station.classList.add("live");
    draw();
  });
}
