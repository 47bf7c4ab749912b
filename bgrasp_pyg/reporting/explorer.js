// The report's interactive graph. Names reach the page only through textContent and fillText.
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("graph-data").textContent);
  const canvas = byId("graph"), tip = byId("graph-tip"), [sources, targets] = data.ends;
  const view = { zoom: 1, x: 0, y: 0 };
  const rows = new Map([...document.querySelectorAll("#edges tbody tr")].map((row) => [Number(row.dataset.row), row]));
  const pointers = new Map(), rising = [...data.weight].sort((a, b) => a - b);
  let shown = [], screen = [], chosen = -1, chosenEdge = -1, hasMoved = false;

  const short = (value) => value === null ? "unknown" : String(Number(value.toPrecision(3)));
  const extent = (values) => values.reduce(
    ([low, high], v) => v === null ? [low, high] : [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
  const everything = [...data.places, ...data.rings.flat()];
  const [xs, ys] = [0, 1].map((axis) => extent(everything.map((place) => place[axis])));

  function surface(element) {
    const ratio = window.devicePixelRatio || 1, width = element.clientWidth, height = element.clientHeight;
    [element.width, element.height] = [width * ratio, height * ratio];
    const pen = element.getContext("2d");
    pen.scale(ratio, ratio);
    pen.font = "12px system-ui, sans-serif";
    return [pen, width, height];
  }

  function project([x, y]) {
    const width = canvas.clientWidth, height = canvas.clientHeight;
    const fit = view.zoom * Math.min((width - 120) / (xs[1] - xs[0] || 1e-9), (height - 60) / (ys[1] - ys[0] || 1e-9));
    return [width / 2 + view.x + fit * (x - (xs[0] + xs[1]) / 2), height / 2 + view.y - fit * (y - (ys[0] + ys[1]) / 2)];
  }

  function trace(pen, points) {
    pen.beginPath();
    points.forEach((point) => pen.lineTo(...point));
  }

  // The two directions of a pair run side by side, and stop short of their nodes.
  function segment(edge) {
    const [a, b] = [screen[sources[edge]], screen[targets[edge]]];
    const length = Math.hypot(b[0] - a[0], b[1] - a[1]) || 1, u = [(b[0] - a[0]) / length, (b[1] - a[1]) / length];
    const side = data.directed ? 3 : 0, gap = data.directed ? Math.min(6, length / 4) : 0;
    const moved = (p, along) => [p[0] + along * u[0] - side * u[1], p[1] + along * u[1] + side * u[0]];
    return [moved(a, gap), moved(b, -gap), u];
  }

  const touches = (edge, node) => sources[edge] === node || targets[edge] === node;

  function draw() {
    const [pen] = surface(canvas), logs = [Math.min(rising[0], rising.at(-1) / 10), rising.at(-1)].map(Math.log);
    screen = data.places.map(project);
    [pen.fillStyle, pen.strokeStyle] = ["#f3f3f3", "#c8c8c8"];
    for (const ring of data.rings) { trace(pen, ring.map(project)); pen.fill(); pen.stroke(); }
    const thin = Math.min(1, (300 * view.zoom / shown.length) ** 0.4);
    for (const edge of shown) {
      const level = (Math.log(data.weight[edge]) - logs[0]) / (logs[1] - logs[0]), [a, b, u] = segment(edge);
      const isChosen = edge === chosenEdge || touches(edge, chosen);
      pen.strokeStyle = pen.fillStyle = isChosen ? "#d55e00" : `hsl(202 80% ${78 - 52 * level}%)`;
      pen.lineWidth = thin * (1 + 3.5 * level);
      const head = data.directed ? 5 + 1.6 * pen.lineWidth : 0, back = [b[0] - head * u[0], b[1] - head * u[1]];
      pen.setLineDash(data.stable?.[edge] === false ? [6, 4] : []);
      trace(pen, [a, back]);
      pen.stroke();
      trace(pen, [b, ...[-0.5, 0.5].map((s) => [back[0] + s * head * u[1], back[1] - s * head * u[0]])]);
      pen.fill();
    }
    const isInside = ([x, y]) => x > 0 && y > 0 && x < canvas.clientWidth && y < canvas.clientHeight;
    const visible = screen.filter(isInside).length;
    pen.textAlign = "center";
    screen.forEach((point, node) => {
      pen.fillStyle = node === chosen ? "#d55e00" : "#222";
      pen.beginPath();
      pen.arc(...point, node === chosen ? 6 : visible > 400 ? 0.8 : 3.5, 0, 7);
      pen.fill();
      if (data.boundary[node]) {
        [pen.strokeStyle, pen.lineWidth] = ["#d55e00", 2];
        pen.setLineDash([]);
        pen.strokeRect(point[0] - 6, point[1] - 6, 12, 12);
      }
      if (visible <= 40 || node === chosen) pen.fillText(data.names[node].slice(0, 30), point[0], point[1] - 9);
    });
  }

  // The graph and the table share one filter and one selection.
  function filter() {
    const weakest = rising[Math.floor(byId("least-weight").value / 100 * (rising.length - 1))];
    const least = byId("least-certainty").value / 100, stableOnly = byId("stable-only")?.checked;
    shown = [...data.weight.keys()].filter((e) =>
      data.weight[e] >= weakest && (!least || (data.certainty[e] ?? 1) >= least) && (!stableOnly || data.stable[e]));
    byId("graph-count").textContent = `Showing ${shown.length.toLocaleString("en")} of ${data.total.toLocaleString("en")} edges: `
      + `weight at least ${short(weakest)}${least ? `, ${data.certaintyName} at least ${least}` : ""}${stableOnly ? ", stable" : ""}.`;
    const listed = new Set(shown.filter((e) => chosen < 0 || touches(e, chosen)).map((e) => data.rows[e]));
    for (const [number, row] of rows) {
      row.hidden = !listed.has(number);
      row.classList.toggle("chosen", number === data.rows[chosenEdge]);
    }
    byId("table-count").textContent = listed.size >= rows.size ? ""
      : `The table follows the graph: it lists ${listed.size} edges${chosen < 0 ? "" : ` of ${data.names[chosen]}`}. Reset shows them all.`;
    draw();
  }

  function nearest(x, y, slack = 0) {
    const best = (items, distance, reach) => items.reduce(
      (found, item) => distance(item) < found[1] ? [item, distance(item)] : found, [-1, reach])[0];
    const node = best([...screen.keys()], (n) => Math.hypot(screen[n][0] - x, screen[n][1] - y), 8 + slack);
    const edge = best(shown, (e) => {
      const [a, b, u] = segment(e), along = (x - a[0]) * u[0] + (y - a[1]) * u[1];
      const t = Math.max(0, Math.min(along, Math.hypot(b[0] - a[0], b[1] - a[1])));
      return Math.hypot(a[0] + t * u[0] - x, a[1] + t * u[1] - y);
    }, 6 + slack);
    return { node, edge };
  }

  function describeEdge(edge) {
    const name = `${data.names[sources[edge]]} ${data.directed ? "\u2192" : "\u2013"} ${data.names[targets[edge]]}`;
    const text = (column) => data.texts[column]?.[edge] || "unknown";
    const interval = data.texts.hdi_low[edge] ? `, ${data.intervalName} ${text("hdi_low")} to ${text("hdi_high")}` : "";
    const weight = data.fast[edge] ? "faster than one step" : `weight ${`${text("weight")} ${data.unit}`.trim()}${interval}`;
    const stability = data.stable === null ? "stability not checked"
      : `${data.stable[edge] ? "stable" : "not stable"}: ${text("range_low")} to ${text("range_high")} in other fits`;
    const delay = data.texts.travel_time ? `\ntravel time ${text("travel_time")}` : "";
    return `${name}\n${weight}${delay}\n${stability}\nshare ${text("share")}, ${data.certaintyName} ${text("certainty")}`;
  }

  function describeNode(node) {
    const count = shown.filter((edge) => sources[edge] === node || targets[edge] === node).length;
    const [mean, sd] = ["mean", "sd"].map((part) => data.series?.[part][node].at(-1) ?? null);
    const latest = sd === null ? "" : `\nlatest ${short(mean)}, 90% interval ${short(mean - 1.645 * sd)} to ${short(mean + 1.645 * sd)}`;
    return `${data.names[node]}\n${count} edges shown${latest}`;
  }

  function showTip(node, edge, [x, y]) {
    tip.hidden = node < 0 && edge < 0;
    if (tip.hidden) return;
    tip.textContent = node >= 0 ? describeNode(node) : describeEdge(edge);
    [tip.style.left, tip.style.top] = [`${Math.max(0, Math.min(x + 14, canvas.clientWidth - 300))}px`, `${y + 14}px`];
  }

  function choose(node, edge = -1) {
    [chosen, chosenEdge] = [node, edge];
    filter();
    const series = data.series, panel = byId("node-panel");
    panel.hidden = node < 0 || !series;
    if (panel.hidden) return;
    byId("node-title").textContent = `${data.names[node]}${series.channel ? `, channel ${series.channel}` : ""}: readings (black), fit (blue)`
      + `${series.ahead.length ? " and forecast (orange)" : ""}, with 90% bands`;
    const [pen, width, height] = surface(byId("node-chart")), mean = series.mean[node];
    const [below, above] = [-1.645, 1.645].map((z) => mean.map((m, t) => m + z * (series.sd[node][t] ?? 0)));
    const [next, low, high] = ["next", "low", "high"].map((part) => series[part]?.[node] ?? []);
    const range = extent([...series.y[node], ...below, ...above, ...low, ...high]);
    const span = extent([...series.times, ...series.ahead]);
    const at = (times, values) => values.map((v, t) => [
      60 + (width - 70) * (times[t] - span[0]) / (span[1] - span[0] || 1),
      height - 22 - (height - 32) * (v - range[0]) / (range[1] - range[0] || 1)]);
    for (const [times, centre, from, to, colour] of [[series.times, mean, below, above, "#0072b2"], [series.ahead, next, low, high, "#e69f00"]]) {
      [pen.fillStyle, pen.strokeStyle] = [`${colour}44`, colour];
      trace(pen, [...at(times, from), ...at(times, to).reverse()]);
      pen.fill();
      trace(pen, at(times, centre));
      pen.stroke();
    }
    pen.fillStyle = "#000";
    const readings = at(series.times, series.y[node]);
    readings.forEach(([x, y], t) => series.y[node][t] === null || pen.fillRect(x - 1.2, y - 1.2, 2.4, 2.4));
    pen.fillText(series.labels[0], 60, height - 4);
    pen.textAlign = "right";
    pen.fillText(series.labels[1], readings.at(-1)[0], height - 4);
    pen.fillText(short(range[1]), 54, 16);
    pen.fillText(short(range[0]), 54, height - 22);
  }

  // By default it zooms about the chosen node.
  function zoom(factor, [x, y] = screen[chosen] ?? [canvas.clientWidth / 2, canvas.clientHeight / 2]) {
    factor = Math.max(1, Math.min(view.zoom * factor, 2000)) / view.zoom;
    view.x = (view.x - (x - canvas.clientWidth / 2)) * factor + x - canvas.clientWidth / 2;
    view.y = (view.y - (y - canvas.clientHeight / 2)) * factor + y - canvas.clientHeight / 2;
    view.zoom *= factor;
    draw();
  }

  const pointer = (event) => {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  function pan(x, y) {
    [view.x, view.y] = [view.x + x, view.y + y];
    draw();
  }
  const spread = () => {
    const [a, b] = [...pointers.values()];
    return [Math.hypot(a[0] - b[0], a[1] - b[1]) || 1, [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2]];
  };

  // A plain wheel scrolls the page. Browsers report a touchpad's pinch as a wheel with Ctrl.
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.25 : 0.8, pointer(event));
  }, { passive: false });
  canvas.addEventListener("pointerdown", (event) => {
    pointers.set(event.pointerId, pointer(event));
    hasMoved = pointers.size > 1;
  });
  for (const kind of ["pointerleave", "pointercancel"]) canvas.addEventListener(kind, (event) => {
    pointers.delete(event.pointerId);
    if (event.pointerType !== "touch") tip.hidden = true;
  });
  canvas.addEventListener("pointerup", (event) => {
    pointers.delete(event.pointerId);
    if (hasMoved) return void (hasMoved = pointers.size > 0);
    const { node, edge } = nearest(...pointer(event), event.pointerType === "touch" ? 8 : 0);
    choose(node, node < 0 ? edge : -1);
    showTip(node, edge, pointer(event));
  });
  canvas.addEventListener("pointermove", (event) => {
    const [x, y] = pointer(event), from = pointers.get(event.pointerId);
    if (!from) {
      const { node, edge } = nearest(x, y);
      return showTip(node, edge, [x, y]);
    }
    if (!hasMoved && Math.hypot(x - from[0], y - from[1]) <= 4) return;
    [hasMoved, tip.hidden] = [true, true];
    const before = pointers.size === 2 && spread();
    pointers.set(event.pointerId, [x, y]);
    if (before) {
      const [distance, middle] = spread();
      pan(middle[0] - before[1][0], middle[1] - before[1][1]);
      zoom(distance / before[0], middle);
    } else if (event.pointerType !== "touch") {  // One finger belongs to the page, which it scrolls.
      pan(x - from[0], y - from[1]);
    }
  });
  canvas.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40] }[event.key];
    const factor = { "+": 1.6, "=": 1.6, "-": 1 / 1.6 }[event.key];
    if (event.ctrlKey || event.metaKey || !(move || factor)) return;
    event.preventDefault();
    move ? pan(...move) : zoom(factor);
  });
  for (const [number, row] of rows) {
    const select = () => {
      const edge = data.rows.indexOf(number);
      choose(chosen, edge);
      if (edge >= 0) showTip(-1, edge, segment(edge)[0].map((v, axis) => (v + segment(edge)[1][axis]) / 2));
    };
    row.addEventListener("click", select);
    row.addEventListener("keydown", (event) => event.key === "Enter" && select());
  }
  byId("find-node").addEventListener("input", ({ target }) => {
    const wanted = target.value.trim().toLowerCase(), names = data.names.map((name) => name.toLowerCase());
    const node = !wanted ? -1 : names.includes(wanted) ? names.indexOf(wanted) : names.findIndex((name) => name.includes(wanted));
    byId("find-result").textContent = wanted && node < 0 ? "No such node among those drawn." : "";
    if (node >= 0 && (view.zoom > 1 || names.length > 200)) {
      view.zoom = Math.max(view.zoom, (names.length / 50) ** 0.5);
      const [x, y] = project(data.places[node]);
      [view.x, view.y] = [view.x + canvas.clientWidth / 2 - x, view.y + canvas.clientHeight / 2 - y];
    }
    choose(node);
  });
  for (const id of ["least-weight", "least-certainty", "stable-only"]) byId(id)?.addEventListener("input", filter);
  byId("zoom-in").addEventListener("click", () => zoom(1.6));
  byId("zoom-out").addEventListener("click", () => zoom(1 / 1.6));
  byId("zoom-reset").addEventListener("click", () => {
    Object.assign(view, { zoom: 1, x: 0, y: 0 });
    for (const input of byId("controls").querySelectorAll("input")) [input.value, input.checked] = [input.type === "range" ? 0 : "", false];
    [tip.hidden, byId("find-result").textContent] = [true, ""];
    choose(-1);
  });
  window.addEventListener("resize", () => choose(chosen, chosenEdge));
  // After Back, the browser restores the controls without telling them.
  window.addEventListener("pageshow", () => setTimeout(filter));
  canvas.placeOf = (node) => screen[node];
  filter();
})();
