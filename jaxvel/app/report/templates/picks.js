// Drawing curves: horizons on the stack for --picks, and boundaries on the image for --depth-picks.
"use strict";
for (const editor of document.querySelectorAll(".editor")) {
  const data = JSON.parse(editor.querySelector("script").textContent);
  const area = editor.querySelector(".area"), drawing = area.querySelector("svg");
  const choice = editor.querySelector("select"), button = (name) => editor.querySelector(`[name=${name}]`);
  const velocity = editor.querySelector("[name=velocity]"), inDepth = data.domain === "depth";
  const [NOUN, HEADER, FEWEST] = inDepth ? ["Boundary", "boundary,x,depth,velocity", 2] : ["Horizon", "layer,x,time", 1];
  const [left, right] = data.across, [top, bottom] = data.down, STEP = (right - left) / 200;
  const earlier = [];
  let curves = data.curves, chosen = 0;
  let previous = null; // the x of the last pick of the present stroke
  let dragged = false;

  const level = ({ picks }) => picks.reduce((sum, [, y]) => sum + y, 0) / picks.length;
  const ordered = () => curves.filter(({ picks }) => picks.length >= FEWEST).sort((a, b) => level(a) - level(b));

  function table() {
    const rows = ordered().flatMap((curve, k) => curve.picks.map(([x, y]) =>
      [k + 1, Number(x.toPrecision(11)), Number(y.toPrecision(6)), ...(inDepth ? [curve.velocity] : [])]));
    return `${[HEADER, ...rows].join("\n")}\n`;
  }

  function polyline(picks, colour, width, dashes = "none") {
    const shape = document.createElementNS(drawing.namespaceURI, "polyline");
    const points = picks.map(([x, y]) => `${(x - left) / (right - left)},${(y - top) / (bottom - top)}`);
    shape.setAttribute("points", points.join(" "));
    Object.assign(shape.style, { stroke: colour, strokeWidth: width, strokeDasharray: dashes });
    return shape;
  }

  function draw() {
    if (!curves.length) curves.push({ picks: [] });
    const order = ordered();
    drawing.replaceChildren(...curves.flatMap(({ picks }, k) => {
      if (!picks.length) return [];
      const colour = data.colours[k % data.colours.length];
      const picked = polyline([picks[0], ...picks], colour, k === chosen ? 4 : 1.5);
      // Beyond its picks a horizon is level, as --picks takes it to be.
      const whole = [[left, picks[0][1]], ...picks, [right, picks.at(-1)[1]]];
      return inDepth ? [picked] : [polyline(whole, colour, 1, "4 4"), picked];
    }));
    choice.replaceChildren(...curves.map((curve, k) => {
      const name = order.includes(curve) ? `${NOUN} ${order.indexOf(curve) + 1}` : `New ${NOUN.toLowerCase()}`;
      return new Option(name, k, false, k === chosen);
    }));
    if (velocity) velocity.value = curves[chosen].velocity ?? "";
    button("undo").disabled = !earlier.length;
    button("save").disabled = !order.length;
    editor.querySelector("pre").textContent = table();
  }

  function change(action) {
    earlier.push({ curves: structuredClone(curves), chosen });
    action();
    draw();
  }

  // A pick replaces those between it and the stroke's previous one.
  function pick(event) {
    const box = area.getBoundingClientRect(), part = (v) => Math.min(Math.max(v, 0.002), 0.998);
    const x = left + (right - left) * part((event.clientX - box.left) / box.width);
    const y = top + (bottom - top) * part((event.clientY - box.top) / box.height);
    if (y <= 0 || (event.type === "pointermove" && Math.abs(x - previous) < STEP)) return;
    const replaced = (at) => Math.abs(at - x) < STEP / 2 || (previous !== null && (at - x) * (at - previous) < 0);
    const curve = curves[chosen];
    curve.picks = [...curve.picks.filter(([at]) => !replaced(at)), [x, y]].sort((a, b) => a[0] - b[0]);
    [previous, dragged] = [x, event.type === "pointermove"];
    draw();
  }

  area.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    velocity?.blur(); // which takes in a value that was just typed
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
  velocity?.addEventListener("change", () => change(() => (curves[chosen].velocity = velocity.value || null)));

  const actions = {
    redraw: () => change(() => (curves[chosen].picks = [])),
    add: () => change(() => (chosen = curves.push({ picks: [] }) - 1)),
    delete: () => change(() => {
      curves.splice(chosen, 1);
      chosen = Math.max(chosen - 1, 0);
    }),
    undo: () => {
      ({ curves, chosen } = earlier.pop());
      draw();
    },
    save: () => {
      const href = `data:text/csv,${encodeURIComponent(table())}`;
      Object.assign(document.createElement("a"), { href, download: button("save").value }).click();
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
