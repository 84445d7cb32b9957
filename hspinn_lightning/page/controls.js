// The sliders, buttons and tables. Names come from a config, so they are only ever set as text.

const SLIDER_STEPS = 1000,
  TREND_STEPS = 96,
  PLAY_MILLISECONDS = 6000;

const byId = (id) => document.getElementById(id);

/** Strings among the children become text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const tableRow = (name, ...cells) =>
  element("tr", {}, element("th", {}, name), ...cells.map((cell) => element("td", {}, ...cell)));

/** A range, and a box for its number. It calls `moved` with a share, and returns the function that sets one. */
function addSlider(ruler, moved) {
  const steps = ruler.steps ?? SLIDER_STEPS,
    ariaLabel = ruler.name;
  const range = element("input", { type: "range", min: 0, max: steps, ariaLabel });
  const number = element("input", { type: "number", step: ruler.isMode ? 1 : "any", ariaLabel });
  const row = element("div", { className: "slider" }, element("span", {}, ruler.name), number, range);
  let present;
  const set = (share) => {
    if (!isNaN(share)) present = clamp(ruler.steps ? Math.round(share * steps) / steps : share, 0, 1);
    range.value = present * steps;
    number.value = writtenAt(ruler, present);
    moved(present);
  };
  range.oninput = () => set(range.value / steps);
  number.onchange = () => set(shareOf(ruler, clamp(number.valueAsNumber, ruler.low, ruler.high)));
  if (ruler.name === "t") row.append(playButton(() => present, set));
  byId("sliders").append(row);
  return set;
}

/** It runs a slider to its end, or until the user moves it. */
function playButton(get, set) {
  const button = element("button", {}, "Play");
  let request = null;
  const stop = () => {
    cancelAnimationFrame(request);
    [request, button.textContent] = [null, "Play"];
  };
  const advance = (before) => {
    const share = get();
    request = requestAnimationFrame((now) => {
      if (get() !== share || share === 1) return stop();
      set(share + Math.max(now - before, 0) / PLAY_MILLISECONDS);
      advance(now);
    });
  };
  button.onclick = () => {
    if (request !== null) return stop();
    if (get() === 1) set(0);
    button.textContent = "Pause";
    advance(performance.now());
  };
  return button;
}

class Page {
  shares = new Map();
  mode = 0;
  pointer = [0.5, 0.5]; // shares of the picture's width and height
  layers = null; // until the controls are set up

  /** `fields` and `quantities` are made by `sampled`. */
  constructor(data, fields, quantities) {
    Object.assign(this, { data, fields, quantities, axes: data.fields.axes });
    // The address may choose the start, as in page.html#t=0.5&show=u.
    const asked = new URLSearchParams(location.hash.slice(1));
    this.addSliders(asked);
    this.addViews(asked.get("show"));
    const names = data.quantities?.sliders.map(({ name }) => name) ?? [];
    this.along = [...asked.keys()].findLast((name) => names.includes(name)) ?? names[0];
    byId("sliders").hidden = !byId("sliders").children.length;
    byId("numbers").hidden = !quantities && !data.eigenvalues;
    byId("scale").hidden = !data.fields.sliders.length;
    byId("one-scale").checked = data.fields.sliders.length > 0 && !data.modes.length;
    byId("one-scale").onchange = window.onresize = () => this.draw();
    byId("picture").onpointermove = byId("picture").onpointerdown = (event) => this.point(event);
    this.update();
  }

  addSliders(asked) {
    const { modes, fields } = this.data;
    const add = (ruler, start, moved) => {
      const set = addSlider(ruler, (share) => {
        moved(share);
        if (this.layers) this.update();
      });
      set(start);
      set(shareOf(ruler, parseFloat(asked.get(ruler.name))));
    };
    if (modes.length > 1) {
      const steps = modes.length - 1,
        ruler = { name: "mode", low: 1, high: modes.length, steps, isMode: true };
      add(ruler, 0, (share) => (this.mode = Math.round(share * steps)));
    }
    for (const ruler of fields.sliders) {
      add(ruler, ruler.name === "t" ? 1 : 0.5, (share) => {
        this.shares.set(ruler.name, share);
        if (!ruler.is_space) this.along = ruler.name;
      });
    }
  }

  addViews(asked) {
    const views = this.data.fields.layers.flatMap(viewsOf);
    const choose = (view) => {
      this.view = view;
      buttons.forEach((button, k) => (button.ariaPressed = views[k] === view));
      if (this.layers) this.draw();
    };
    const buttons = views.map((view) => element("button", { onclick: () => choose(view) }, view.label));
    byId("views").append(...buttons);
    choose(views.find((view) => view.label === asked) ?? views[0]);
  }

  update() {
    this.layers = this.fields(this.shares, this.mode);
    this.draw();
    this.showQuantities();
  }

  /** The pointer's last place in the picture stays, so that its values follow the sliders. */
  point({ clientX, clientY }) {
    const canvas = byId("picture").getBoundingClientRect(),
      { left, top, width, height } = this.box;
    const place = [(clientX - canvas.left - left) / width, 1 - (clientY - canvas.top - top) / height];
    if (place.some((share) => share < 0 || share > 1)) return;
    this.pointer = place;
    this.showPointer();
  }

  draw() {
    const { data, view, axes } = this,
      layer = this.layers[view.layer],
      canvas = byId("picture"),
      isMap = axes.length === 2;
    const width = canvas.clientWidth,
      tallest = Math.max(innerHeight - 240, 240);
    this.box = boxFor(width, tallest, isMap ? data.fields.aspect : null);
    const context = blank(canvas, width, this.box.height + MARGIN.top + MARGIN.bottom);
    const isWhole = view.isPhase || byId("one-scale").checked;
    let range = widened(
      isWhole ? view.range : extent(shownValues(view, layer)),
      view.isPhase ? 0 : 4 * layer.typical,
    );
    if (isMap) {
      const isSigned = view.isSigned || (data.modes.length > 0 && layer.parts.length === 1);
      const reach = Math.max(...range.map(Math.abs));
      if (isSigned) range = [-reach, reach];
      drawMap(
        context,
        this.box,
        axes,
        view,
        this.layers,
        range,
        data.colours[view.isPhase ? "phase" : isSigned ? "signed" : "plain"],
      );
    } else {
      this.onCurve = drawCurve(context, this.box, axes[0], view, layer, range);
    }
    canvas.ariaLabel = `${view.label} over ${axes.map(({ name }) => name).join(" and ")}`;
    byId("exactness").textContent = exactness(layer, data.quantities?.sliders.length > 0);
    this.showPointer();
  }

  showPointer() {
    const { pointer, view, box } = this,
      shown = partsAt(this.layers[view.layer], ...pointer);
    const onMap = [box.left + pointer[0] * box.width, box.top + (1 - pointer[1]) * box.height];
    const [x, y] = this.onCurve && shown ? this.onCurve(pointer[0], view.of(...shown)) : onMap;
    Object.assign(byId("marker"), { hidden: Boolean(this.onCurve) && !shown }).style.translate =
      `${x}px ${y}px`;
    const places = this.axes.map((axis, k) => [axis.name, writtenAt(axis, pointer[k])]);
    const values = this.layers.flatMap((layer) => {
      const parts = partsAt(layer, ...pointer),
        size = parts && Math.hypot(...parts);
      const polar = viewsOf(layer)
        .slice(0, -2)
        .map(({ label, of, isPhase }) => [
          label,
          writtenParts(parts && [of(...parts)], isPhase ? layer.typical / size : layer.typical),
        ]);
      return [[layer.name, writtenParts(parts, layer.typical)], ...polar];
    });
    byId("pointer").replaceChildren(...[...places, ...values].map(([name, text]) => tableRow(name, [text])));
  }

  /** Each has a small curve along the slider that was moved last. That of a complex one shows its size. */
  showQuantities() {
    const { data, along, shares, mode } = this,
      { eigenvalues } = data;
    const at = (share) => this.quantities(new Map([...shares, [along, share]]), mode);
    const trend =
      this.quantities && along ? Array.from({ length: TREND_STEPS + 1 }, (_, k) => at(k / TREND_STEPS)) : [];
    const height = (parts) => (!parts ? NaN : parts.length > 1 ? Math.hypot(...parts) : parts[0]);
    const rows = (this.quantities?.(shares, mode) ?? []).map((layer, k) => {
      const parts = partsAt(layer),
        text = writtenParts(parts, layer.typical);
      if (!trend.length) return tableRow(layer.name, [], [text]);
      const canvas = element("canvas"),
        values = trend.map((layers) => height(partsAt(layers[k])));
      drawTrend(canvas, values, shares.get(along), height(parts), layer.largest);
      return tableRow(
        layer.name,
        [canvas],
        [text, element("small", {}, `± ${written(layer.largest, 0, 1)}`)],
      );
    });
    if (eigenvalues)
      rows.unshift(tableRow(eigenvalues.name, [], [writtenParts(eigenvalues.values[mode], 0)]));
    byId("quantities").replaceChildren(...rows);
    byId("along").textContent = trend.length ? `along ${along}` : "";
  }
}

function exactness({ name, typical, largest, points, astray }, hasQuantities) {
  const count = (number) => number.toLocaleString("en");
  if (!points)
    return `${name} has no value at the random points where this page was compared with the solution.`;
  return [
    `This page interpolates. At ${count(points)} random points its ${name} differed from the solution's`,
    `by ${written(typical, 0, 2)} (root mean square), and by ${written(largest, 0, 2)} at most.`,
    astray ? `Its outline put ${count(astray)} more on the wrong side.` : "",
    hasQuantities ? "A quantity's ± is its largest such difference." : "",
    "The solution's own error comes on top.",
  ].join(" ");
}

async function start() {
  const data = JSON.parse(byId("data").textContent);
  document.title = byId("title").textContent = data.title;
  for (const id of ["equations", "notes"]) byId(id).append(...data[id].map((text) => element("p", {}, text)));
  byId("status").textContent = "Unpacking…";
  const spline = await splines(data.splines);
  const fields = await sampled(data.fields, spline),
    quantities = data.quantities && (await sampled(data.quantities, spline));
  document.querySelector("main").hidden = false;
  byId("status").hidden = true;
  new Page(data, fields, quantities);
}

start().catch((error) => {
  Object.assign(byId("status"), {
    hidden: false,
    textContent: `This page needs a browser of 2023 or later. ${error}`,
  });
});
