// Maps, curves and their axes, on a canvas. Lengths are in CSS pixels.

const INK = "#1d2430",
  FAINT = "#5f6b7a",
  LINE = "#dde2e8",
  ACCENT = "#2462b0";
const OTHER_PART = 232,
  OUTLINE = 40; // greys
const MARGIN = { left: 76, top: 14, bottom: 46, right: 20, bar: 96 };
const MOST_MAP_PIXELS = 600_000; // beyond this a slider would lag

/** A cleared context of this size, as sharp as the screen. */
function blank(canvas, width, height) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "12px system-ui, sans-serif";
  return context;
}

/** Where the picture lies on a canvas of this width. A map keeps its aspect; a curve has none. */
function boxFor(width, tallest, aspect) {
  const room = Math.max(width - MARGIN.left - (aspect ? MARGIN.bar : MARGIN.right), 40);
  const height = Math.round(Math.min(room * (aspect ?? 0.6), tallest)),
    own = aspect ? Math.round(height / aspect) : room;
  return { left: MARGIN.left + Math.round((room - own) / 2), top: MARGIN.top, width: own, height };
}

/** About `count` round values on a ruler, as pairs of a share and a label. */
function ticks(ruler, count) {
  if (ruler.is_logarithmic) {
    const steps = Math.max(Math.floor(count), 2);
    const values = Array.from({ length: steps + 1 }, (_, k) => written(valueAt(ruler, k / steps), 0, 2));
    return values.map((text) => [clamp(shareOf(ruler, Number(text)), 0, 1), text]);
  }
  const { low, high } = ruler,
    least = (high - low) / Math.max(count, 4),
    power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least * 0.999);
  const first = Math.ceil(low / step - 1e-9),
    length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, k) => (first + k) * step).map((value) => [
    shareOf(ruler, value),
    written(value, step / 2, 12),
  ]);
}

function stroke(context, colour, width, points) {
  context.beginPath();
  points.forEach(
    (point, k) => point && (points[k - 1] ? context.lineTo(...point) : context.moveTo(...point)),
  );
  Object.assign(context, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).stroke();
}

function label(context, text, x, y, textAlign, fillStyle = FAINT) {
  Object.assign(context, { textAlign, fillStyle, textBaseline: "middle" }).fillText(text, x, y);
}

function dot(context, x, y, radius) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  Object.assign(context, { fillStyle: ACCENT, strokeStyle: "white", lineWidth: 1.5 }).fill();
  context.stroke();
}

function drawAxes(context, { left, top, width, height }, across, up, hasGrid) {
  const bottom = top + height;
  for (const [share, text] of ticks(across, width / 80)) {
    const x = left + share * width;
    stroke(context, hasGrid ? LINE : FAINT, 1, [
      [x, hasGrid ? top : bottom],
      [x, bottom + 4],
    ]);
    label(context, text, x, bottom + 14, "center");
  }
  for (const [share, text] of ticks(up, height / 50)) {
    const y = bottom - share * height;
    stroke(context, hasGrid ? LINE : FAINT, 1, [
      [left - 4, y],
      [hasGrid ? left + width : left, y],
    ]);
    label(context, text, left - 7, y, "right");
  }
  Object.assign(context, { strokeStyle: LINE, lineWidth: 1 }).strokeRect(left, top, width, height);
  label(context, across.name, left + width / 2, bottom + 34, "center", INK);
  context.save();
  context.translate(left - 66, top + height / 2);
  context.rotate(-Math.PI / 2);
  label(context, up.name, 0, 0, "center", INK);
  context.restore();
}

/** A view's number at each of the layer's own pixels, NaN outside. */
function shownValues(view, { parts: [re, im = re], outline }) {
  return re.values.map((value, k) => (outline.values[k] >= 0 ? view.of(value, im.values[k]) : NaN));
}

function extent(values) {
  let low = Infinity,
    high = -Infinity;
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [0, 0];
}

/** A range that is at least so wide, and never empty. */
function widened([low, high], least) {
  const lack = Math.max(Math.max(least, 1e-9 * Math.abs(low)) - (high - low), 0) / 2;
  return high + lack > low - lack ? [low - lack, high + lack] : [-1, 1];
}

/** The layer in colour, with its outline. Where only other layers have values, it is grey. */
function mapImage(box, view, layers, [low, high], colours) {
  const scale = Math.min(devicePixelRatio, Math.sqrt(MOST_MAP_PIXELS / (box.width * box.height)));
  const width = Math.ceil(box.width * scale),
    height = Math.ceil(box.height * scale);
  const {
      parts: [re, im],
      outline,
    } = layers[view.layer],
    image = new ImageData(width, height),
    bytes = image.data;
  const others = [...new Set(layers.map((layer) => layer.outline))].filter((each) => each !== outline);
  const perPixel = width / outline.columns,
    grey = [OTHER_PART, OTHER_PART, OTHER_PART],
    white = [255, 255, 255];
  for (let row = 0, k = 0; row < height; row++) {
    for (let column = 0; column < width; column++, k += 4) {
      const across = (column + 0.5) / width,
        up = 1 - (row + 0.5) / height,
        distance = outline.at(across, up);
      let colour = white;
      if (distance >= 0) {
        const value = view.of(re.at(across, up), im ? im.at(across, up) : 0);
        colour = colours[clamp(Math.floor((256 * (value - low)) / (high - low)), 0, 255)];
      } else {
        for (const other of others) if (other.at(across, up) >= 0) colour = grey;
      }
      const toEdge = Math.min(column, width - 1 - column, row, height - 1 - row) + 0.5;
      const ink = clamp(1.3 - Math.abs(Math.min(distance * perPixel, toEdge)), 0, 1);
      for (let c = 0; c < 3; c++) bytes[k + c] = colour[c] + ink * (OUTLINE - colour[c]);
      bytes[k + 3] = 255;
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function drawMap(context, box, axes, view, layers, [low, high], colours) {
  const { left, top, width, height } = box,
    bar = left + width + 14;
  drawAxes(context, box, ...axes, false);
  context.drawImage(mapImage(box, view, layers, [low, high], colours), left, top, width, height);
  const gradient = context.createLinearGradient(0, top + height, 0, top);
  colours.forEach((colour, k) => gradient.addColorStop(k / 255, `rgb(${colour})`));
  Object.assign(context, { fillStyle: gradient }).fillRect(bar, top, 12, height);
  for (const [share, text] of ticks({ low, high }, height / 45)) {
    const y = top + (1 - share) * height;
    stroke(context, FAINT, 1, [
      [bar + 12, y],
      [bar + 16, y],
    ]);
    label(context, text, bar + 19, y, "left");
  }
}

/** It returns the function from a share of the axis and a value to their place on the canvas. */
function drawCurve(context, box, axis, view, layer, range) {
  const { left, top, width, height } = box,
    spare = (range[1] - range[0]) / 20;
  const up = { name: view.label, low: range[0] - spare, high: range[1] + spare };
  const place = (share, value) => [
    left + share * width,
    top + (1 - clamp(shareOf(up, value), 0, 1)) * height,
  ];
  drawAxes(context, box, axis, up, true);
  const values = Array.from(shownValues(view, layer));
  stroke(
    context,
    ACCENT,
    2,
    values.map((value, k) => (isNaN(value) ? null : place((k + 0.5) / values.length, value))),
  );
  return place;
}

/** A small curve of values at even steps, with a dot for the present one. */
function drawTrend(canvas, values, share, present, error) {
  const width = 84,
    height = 32,
    context = blank(canvas, width, height);
  const [low, high] = widened(extent([...values, present]), 20 * error);
  const place = (at, value) => [
    4 + at * (width - 8),
    height - 4 - ((value - low) / (high - low)) * (height - 8),
  ];
  stroke(
    context,
    FAINT,
    1.2,
    values.map((value, k) => (isNaN(value) ? null : place(k / (values.length - 1), value))),
  );
  if (!isNaN(present)) dot(context, ...place(share, present), 3.5);
}
