"use strict";
// The solution's values, from what frames.py sampled and low_rank.py compressed. Nothing here knows the page.

/** The inverse of `packed` in low_rank.py. */
async function unpack({ shape, text }) {
  const binary = atob(text),
    deflated = new Uint8Array(binary.length);
  for (let k = 0; k < binary.length; k++) deflated[k] = binary.charCodeAt(k);
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 4,
    numbers = new Int32Array(count),
    [rows, columns] = shape.slice(-2);
  for (let start = 0; start < count; start += columns) {
    const isFirstRow = (start / columns) % rows === 0;
    for (let k = start, sum = 0; k < start + columns; k++) {
      const word =
        bytes[k] | (bytes[count + k] << 8) | (bytes[2 * count + k] << 16) | (bytes[3 * count + k] << 24);
      sum += (word >>> 1) ^ -(word & 1);
      numbers[k] = isFirstRow ? sum : sum + numbers[k - columns];
    }
  }
  return numbers;
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** An input's value at a share of its axis or slider, and the inverse. */
function valueAt({ low, high, is_logarithmic }, share) {
  return is_logarithmic ? low * (high / low) ** share : low + (high - low) * share;
}

function shareOf({ low, high, is_logarithmic }, value) {
  return is_logarithmic ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
}

/** Values at the centres of pixels, row by row from the bottom. */
class Pixels {
  constructor(values, rows, columns) {
    Object.assign(this, { values, rows, columns });
  }

  /** Bilinear, at shares of the width and the height. */
  at(across, up) {
    const { values, rows, columns } = this,
      x = across * columns - 0.5,
      y = up * rows - 0.5;
    const column = Math.max(Math.min(Math.floor(x), columns - 2), 0),
      row = Math.max(Math.min(Math.floor(y), rows - 2), 0);
    const k = row * columns + column,
      right = columns > 1 ? 1 : 0,
      above = rows > 1 ? k + columns : k;
    const lower = values[k] + (x - column) * (values[k + right] - values[k]);
    const upper = values[above] + (x - column) * (values[above + right] - values[above]);
    return lower + (y - row) * (upper - lower);
  }
}

/** A function from the frames' weights and the index of a mode to `Pixels`: one real part, or two. */
async function lowRank(data) {
  const { offset, factors } = data,
    [rank, modes, parts, rows, columns] = data.pictures.shape;
  const amounts = await unpack(data.amounts),
    pictures = await unpack(data.pictures),
    size = rows * columns;
  return (weights, mode) => {
    const sum = new Float64Array(parts * size).fill(offset);
    for (let k = 0; k < rank; k++) {
      let amount = 0;
      for (let frame = 0; frame < weights.length; frame++)
        amount += weights[frame] * amounts[frame * rank + k];
      amount *= factors[k];
      const start = (k * modes + mode) * sum.length;
      for (let j = 0; j < sum.length; j++) sum[j] += amount * pictures[start + j];
    }
    return Array.from(
      { length: parts },
      (_, k) => new Pixels(sum.subarray(k * size, (k + 1) * size), rows, columns),
    );
  };
}

/** A function from a knot and a share to the value of that knot's basis function. */
async function splines(data) {
  const table = await unpack(data),
    steps = data.shape.at(-1) - 1;
  return (knot, share) => {
    const step = Math.min(Math.floor(share * steps), steps - 1),
      k = knot * (steps + 1) + step;
    return (table[k] + (share * steps - step) * (table[k + 1] - table[k])) / data.unit;
  };
}

/**
 * A function from the sliders' shares (a Map by name) and the index of a mode to the layers: the fields, or the
 * quantities. Each has its `parts`, and the signed distance to its `outline`, which is negative where it has no value.
 */
async function sampled(data, spline) {
  const outlines = await Promise.all(data.outlines.map(async ([name, each]) => [name, await lowRank(each)]));
  const values = await Promise.all(data.layers.map((layer) => lowRank(layer.values)));
  return (shares, mode) => {
    const own = data.sliders.map(({ name }) => shares.get(name));
    const weights = data.knots.map((knots) =>
      knots.reduce((product, knot, k) => product * spline(knot, own[k]), 1),
    );
    const distances = new Map(outlines.map(([name, outline]) => [name, outline(weights, 0)[0]]));
    return data.layers.map((layer, k) => ({
      ...layer,
      parts: values[k](weights, mode),
      outline: distances.get(layer.support),
    }));
  };
}

/** A layer's real and any imaginary part at a place, or null. */
function partsAt(layer, across = 0.5, up = 0.5) {
  return layer.outline.at(across, up) >= 0 ? layer.parts.map((part) => part.at(across, up)) : null;
}

/** The ways to show a layer. `of` makes one number of the parts, and `range` holds it for all the sliders. */
function viewsOf({ name, ranges, values }, layer) {
  if (values.pictures.shape[2] === 1) return [{ layer, label: name, of: (re) => re, range: ranges[0] }];
  return [
    { layer, label: `|${name}|`, of: (re, im) => Math.sqrt(re * re + im * im), range: ranges[2] },
    {
      layer,
      label: `arg ${name}`,
      of: (re, im) => Math.atan2(im, re),
      range: [-Math.PI, Math.PI],
      isPhase: true,
    },
    { layer, label: `re ${name}`, of: (re) => re, range: ranges[0], isSigned: true },
    { layer, label: `im ${name}`, of: (re, im) => im, range: ranges[1], isSigned: true },
  ];
}

/** A number down to the digit of `error`, in at most `most` digits. */
function written(value, error = 0, most = 7) {
  const digits = Math.min(Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(error)) + 1, most);
  if (!(digits >= 1)) return "0";
  const rounded = Number(value.toPrecision(digits)),
    size = Math.abs(rounded);
  return (size < 1e-3 || size >= 1e6 ? rounded.toExponential() : String(rounded)).replace("e+", "e");
}

/** An input's value, to a 10,000th of its axis or slider. */
function writtenAt(ruler, share) {
  return written(valueAt(ruler, share), valueAt(ruler, share + 1e-4) - valueAt(ruler, share), 12);
}

function writtenParts(parts, error) {
  if (!parts) return "–";
  const [re, im] = parts;
  return (
    written(re, error) + (parts.length > 1 ? ` ${im < 0 ? "-" : "+"} ${written(Math.abs(im), error)}i` : "")
  );
}
