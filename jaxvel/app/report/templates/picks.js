// Redrawing, adding and deleting horizons on the stack, and saving them for --picks.
"use strict";
for (const editor of document.querySelectorAll(".editor")) {
  const data = JSON.parse(editor.querySelector("script").textContent);
  const area = editor.querySelector(".area"), drawing = area.querySelector("svg");
  const choice = editor.querySelector("select"), button = (name) => editor.querySelector(`[name=${name}]`);
  const [left, right] = data.across, [early, late] = data.down, STEP = (right - left) / 200;
  const earlier = [];
  let horizons = data.horizons, chosen = 0;
  let previous = null; // the x of the last pick of the present stroke
  let dragged = false;

  const meanTime = (picks) => picks.reduce((sum, [, time]) => sum + time, 0) / picks.length;
  const ordered = () => horizons.filter((picks) => picks.length).sort((a, b) => meanTime(a) - meanTime(b));

  function table() {
    const rows = ordered().flatMap((picks, k) =>
      picks.map(([x, time]) => `${k + 1},${Number(x.toPrecision(11))},${Number(time.toPrecision(6))}\n`));
    return `layer,x,time\n${rows.join("")}`;
  }

  function polyline(picks, colour, width, dashes = "none") {
    const shape = document.createElementNS(drawing.namespaceURI, "polyline");
    const points = picks.map(([x, t]) => `${(x - left) / (right - left)},${(t - early) / (late - early)}`);
    shape.setAttribute("points", points.join(" "));
    Object.assign(shape.style, { stroke: colour, strokeWidth: width, strokeDasharray: dashes });
    return shape;
  }

  function draw() {
    const order = ordered();
    drawing.replaceChildren(...horizons.flatMap((picks, k) => {
      if (!picks.length) return [];
      // Beyond its picks a horizon is level, as --picks takes it to be.
      const colour = data.colours[k % data.colours.length];
      const whole = [[left, picks[0][1]], ...picks, [right, picks.at(-1)[1]]];
      return [polyline(whole, colour, 1, "4 4"), polyline([picks[0], ...picks], colour, k === chosen ? 4 : 1.5)];
    }));
    choice.replaceChildren(...horizons.map((picks, k) =>
      new Option(picks.length ? `Horizon ${order.indexOf(picks) + 1}` : "New horizon", k, false, k === chosen)));
    button("undo").disabled = !earlier.length;
    button("save").disabled = !order.length;
    button("delete").disabled = button("redraw").disabled = !horizons.length;
    editor.querySelector("pre").textContent = table();
  }

  function change(action) {
    earlier.push({ horizons: structuredClone(horizons), chosen });
    action();
    draw();
  }

  // A pick replaces those between it and the stroke's previous one.
  function pick(event) {
    const box = area.getBoundingClientRect(), part = (v) => Math.min(Math.max(v, 0.002), 0.998);
    const x = left + (right - left) * part((event.clientX - box.left) / box.width);
    const time = early + (late - early) * part((event.clientY - box.top) / box.height);
    if (time <= 0 || (event.type === "pointermove" && Math.abs(x - previous) < STEP)) return;
    const replaced = (at) => Math.abs(at - x) < STEP / 2 || (previous !== null && (at - x) * (at - previous) < 0);
    horizons[chosen] = [...(horizons[chosen] ?? []).filter(([at]) => !replaced(at)), [x, time]];
    horizons[chosen].sort((a, b) => a[0] - b[0]);
    [previous, dragged] = [x, event.type === "pointermove"];
    draw();
  }

  area.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    area.setPointerCapture(event.pointerId);
    change(() => pick(event));
  });
  area.addEventListener("pointermove", (event) => area.hasPointerCapture(event.pointerId) && pick(event));
  area.addEventListener("pointerup", () => dragged && (previous = null));
  document.addEventListener("keydown", (event) => event.key === "Escape" && (previous = null));
  choice.addEventListener("change", () => {
    [chosen, previous] = [Number(choice.value), null];
    draw();
  });

  const actions = {
    redraw: () => change(() => (horizons[chosen] = [])),
    add: () => change(() => (chosen = horizons.push([]) - 1)),
    delete: () => change(() => {
      horizons.splice(chosen, 1);
      chosen = Math.max(chosen - 1, 0);
    }),
    undo: () => {
      ({ horizons, chosen } = earlier.pop());
      draw();
    },
    save: () => {
      const href = `data:text/csv,${encodeURIComponent(table())}`;
      Object.assign(document.createElement("a"), { href, download: "picks.csv" }).click();
    },
  };
  for (const [name, action] of Object.entries(actions)) {
    button(name).addEventListener("click", () => {
      previous = null;
      action();
    });
  }
  editor.classList.add("live");
  draw();
}
