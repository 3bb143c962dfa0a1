// Runs a program from program.py. An array is {shape, data}, with its numbers in row-major order.

const sizeOf = (shape) => shape.reduce((size, length) => size * length, 1);
const stridesOf = (shape) => shape.map((_, axis) => sizeOf(shape.slice(axis + 1)));
const range = (count) => Array.from({ length: count }, (_, i) => i);
const zeros = (shape) => ({ shape, data: new Float64Array(sizeOf(shape)) });
const others = (shape, ...taken) => range(shape.length).filter((axis) => !taken.flat().includes(axis));

// Calls visit(i, place) for the i-th element of a shape, whose place in another array follows from these strides.
function walk(shape, strides, place, visit) {
  const index = shape.map(() => 0);
  for (let i = 0, size = sizeOf(shape); i < size; i++) {
    visit(i, place);
    for (let axis = shape.length - 1; axis >= 0; axis--) {
      place += strides[axis];
      if (++index[axis] < shape[axis]) break;
      place -= strides[axis] * shape[axis];
      index[axis] = 0;
    }
  }
}

function view(x, shape, strides, offset = 0) {
  const result = zeros(shape);
  walk(shape, strides, offset, (i, place) => (result.data[i] = x.data[place]));
  return result;
}

function paste(into, x, strides, offset) {
  walk(x.shape, strides, offset, (i, place) => (into.data[place] = x.data[i]));
  return into;
}

const offsetOf = (x, starts) => stridesOf(x.shape).reduce((sum, stride, axis) => sum + stride * starts[axis], 0);
const block = (x, shape, starts) => view(x, shape, stridesOf(x.shape), offsetOf(x, starts));
const transposed = (x, order) => view(x, order.map((a) => x.shape[a]), order.map((a) => stridesOf(x.shape)[a]));
const along = (x, axis, start) => x.shape.map((_, a) => (a === axis ? start : 0));

function broadcast(x, shape, axes = range(x.shape.length)) {
  if (x.data.length === sizeOf(shape)) return { shape, data: x.data };
  const strides = shape.map(() => 0);
  axes.forEach((axis, own) => (strides[axis] = x.shape[own] === 1 ? 0 : stridesOf(x.shape)[own]));
  return view(x, shape, strides);
}

const elementwise = (formula) => (step, ...arrays) => {
  const result = zeros(step.shapes[0]);
  const [a, b = a, c = a] = arrays.map((x) => broadcast(x, result.shape).data);
  for (let i = 0; i < result.data.length; i++) result.data[i] = formula(a[i], b[i], c[i], step);
  return result;
};

const reduction = (combine, start) => (step, x) => {
  const result = zeros(step.shapes[0]);
  const kept = others(x.shape, step.axes);
  const strides = x.shape.map((_, axis) => stridesOf(result.shape)[kept.indexOf(axis)] ?? 0);
  result.data.fill(start);
  walk(x.shape, strides, 0, (i, place) => (result.data[place] = combine(result.data[place], x.data[i])));
  return result;
};

function joined(shape, axis, parts) {
  const result = zeros(shape);
  let start = 0;
  for (const part of parts) {
    paste(result, part, stridesOf(shape), offsetOf(result, along(result, axis, start)));
    start += part.shape[axis];
  }
  return result;
}

function pieces(x, axis, sizes, shapes) {
  let start = 0;
  return sizes.map((size, k) => {
    const piece = block(x, x.shape.with(axis, size), along(x, axis, (start += size) - size));
    return { shape: shapes[k], data: piece.data };
  });
}

function product(step, left, right) {
  const [[leftSummed, rightSummed], [leftBatch, rightBatch]] = step.dimension_numbers;
  const [leftFree, rightFree] = [others(left.shape, leftSummed, leftBatch), others(right.shape, rightSummed, rightBatch)];
  const a = transposed(left, [...leftBatch, ...leftFree, ...leftSummed]).data;
  const b = transposed(right, [...rightBatch, ...rightFree, ...rightSummed]).data;
  const lengthOf = (x, axes) => sizeOf(axes.map((axis) => x.shape[axis]));
  const [rows, columns, terms] = [lengthOf(left, leftFree), lengthOf(right, rightFree), lengthOf(left, leftSummed)];
  const result = zeros(step.shapes[0]);
  for (let i = 0; i < result.data.length; i++) {
    const row = Math.floor(i / columns);
    const column = Math.floor(row / rows) * columns + (i % columns);
    result.data[i] = inner(a, row * terms, b, column * terms, terms);
  }
  return result;
}

function inner(a, i, b, j, count) {
  let sum = 0;
  for (let k = 0; k < count; k++) sum += a[i + k] * b[j + k];
  return sum;
}

function cholesky(_, x) {
  const n = x.shape.at(-1);
  const { data } = zeros(x.shape);
  for (let i = 0; i < n; i++) {
    for (let j = 0; j <= i; j++) {
      const rest = x.data[i * n + j] - inner(data, i * n, data, j * n, j);
      data[i * n + j] = i === j ? Math.sqrt(rest) : rest / data[j * n + j];
    }
  }
  return { shape: x.shape, data };
}

// Only the kind that jnll uses: one lower triangle, on the left.
function solved(_, lower, b) {
  const n = lower.shape.at(-1);
  const columns = transposed({ shape: [n, b.data.length / n], data: b.data }, [1, 0]);
  const x = columns.data;
  for (let start = 0; start < x.length; start += n) {
    for (let i = 0; i < n; i++) x[start + i] = (x[start + i] - inner(lower.data, i * n, x, start, i)) / lower.data[i * n + i];
  }
  return { shape: b.shape, data: transposed(columns, [1, 0]).data };
}

const clamped = (start, room) => Math.min(Math.max(start, 0), room);

// Only the kind that picks along one axis, and keeps the others whole.
function gathered(step, table, indices) {
  const [axis] = step.dimension_numbers.start_index_map;
  const [length, width] = [table.shape[axis], sizeOf(table.shape.slice(axis + 1))];
  const result = zeros(step.shapes[0]);
  for (let block = 0; block < sizeOf(table.shape.slice(0, axis)); block++) {
    indices.data.forEach((index, k) => {
      const start = (block * length + clamped(index, length - 1)) * width;
      result.data.set(table.data.subarray(start, start + width), (block * indices.data.length + k) * width);
    });
  }
  return result;
}

function largest(step, x) {
  const [values, indices] = step.shapes.map(zeros);
  const order = range(x.data.length).sort((i, j) => x.data[j] - x.data[i]);
  indices.data.set(order.slice(0, step.k));
  values.data.set(order.slice(0, step.k).map((i) => x.data[i]));
  return [values, indices];
}

function decoded(data) {
  if (typeof data !== "string") return Float64Array.from(data);
  return new Float64Array(Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0)).buffer);
}

const FORMULAS = {
  add: (a, b) => a + b,
  add_any: (a, b) => a + b,
  sub: (a, b) => a - b,
  mul: (a, b) => a * b,
  div: (a, b, _, step) => (step.kind === "f" ? a / b : Math.trunc(a / b)),
  rem: (a, b) => a % b,
  neg: (a) => -a,
  square: (a) => a * a,
  rsqrt: (a) => 1 / Math.sqrt(a),
  integer_pow: (a, _, __, step) => a ** step.y,
  logistic: (a) => 1 / (1 + Math.exp(-a)),
  lt: (a, b) => a < b,
  le: (a, b) => a <= b,
  lt_to: (a, b) => a < b,
  le_to: (a, b) => a <= b,
  gt: (a, b) => a > b,
  ge: (a, b) => a >= b,
  eq: (a, b) => a === b,
  ne: (a, b) => a !== b,
  and: (a, b) => a & b,
  or: (a, b) => a | b,
  not: (a) => !a,
  max: (a, b) => Math.max(a, b),
  min: (a, b) => Math.min(a, b),
  is_finite: Number.isFinite,
  select_n: (which, no, yes) => (which ? yes : no),
  convert_element_type: (a, _, __, step) => (step.kind === "f" ? a : step.kind === "b" ? a !== 0 : Math.trunc(a)),
};
for (const name of "abs sign sqrt pow exp expm1 log log1p sin cos acos sinh cosh tanh asinh floor ceil".split(" ")) {
  FORMULAS[name] = Math[name];
}

const reshaped = (step, x) => ({ shape: step.shapes[0], data: x.data });

const OPERATIONS = {
  ...Object.fromEntries(Object.entries(FORMULAS).map(([name, formula]) => [name, elementwise(formula)])),
  ...Object.fromEntries(["reshape", "squeeze", "copy", "copy_p", "stop_gradient"].map((name) => [name, reshaped])),
  constant: (step) => (step.array ??= { shape: step.shapes[0], data: decoded(step.data) }),
  pick: (step, results) => results[step.index],
  broadcast_in_dim: (step, x) => broadcast(x, step.shapes[0], step.broadcast_dimensions),
  transpose: (step, x) => transposed(x, step.permutation),
  iota: ({ shapes: [shape], dimension }) =>
    broadcast({ shape: [shape[dimension]], data: Float64Array.from(range(shape[dimension])) }, shape, [dimension]),
  slice: (step, x) =>
    view(x, step.shapes[0], stridesOf(x.shape).map((s, a) => s * (step.strides?.[a] ?? 1)), offsetOf(x, step.start_indices)),
  dynamic_slice: ({ shapes: [shape] }, x, ...starts) =>
    block(x, shape, starts.map((start, axis) => clamped(start.data[0], x.shape[axis] - shape[axis]))),
  pad: (step, x, value) => {
    const result = zeros(step.shapes[0]);
    result.data.fill(value.data[0]);
    return paste(result, x, stridesOf(result.shape), offsetOf(result, step.padding_config.map(([before]) => before)));
  },
  concatenate: (step, ...parts) => joined(step.shapes[0], step.dimension, parts),
  stack: ({ shapes: [shape], axis }, ...parts) => joined(shape, axis, parts.map((x) => ({ ...x, shape: shape.with(axis, 1) }))),
  split: (step, x) => pieces(x, step.axis, step.sizes, step.shapes),
  unstack: (step, x) => pieces(x, step.axis, step.shapes.map(() => 1), step.shapes),
  reduce_sum: reduction((a, b) => a + b, 0),
  reduce_max: reduction(Math.max, -Infinity),
  reduce_min: reduction(Math.min, Infinity),
  reduce_or: reduction(Math.max, 0),
  reduce_and: reduction(Math.min, 1),
  dot_general: product,
  triangular_solve: solved,
  gather: gathered,
  top_k: largest,
};

// These get their arguments as functions, so that what they do not need is never computed.
const LAZY_OPERATIONS = {
  // A factor does not depend on the point, so each is made once.
  cholesky: (step, [x], path) => ((step.factors ??= {})[path] ??= cholesky(step, x())),
  cond: (step, [which, ...rest], path) => run(step.branches[which().data[0]], rest, path),
  scan: (step, given, path) => {
    const constants = given.slice(0, step.num_consts);
    const stacked = given.slice(step.num_consts + step.num_carry);
    const emitted = step.shapes.slice(step.num_carry).map(zeros);
    let carried = given.slice(step.num_consts, step.num_consts + step.num_carry).map((x) => x());
    for (const turn of step.reverse ? range(step.length).reverse() : range(step.length)) {
      const rowOf = ({ shape: [, ...shape], data }) => ({ shape, data: data.subarray(turn * sizeOf(shape), (turn + 1) * sizeOf(shape)) });
      const own = [...constants, ...carried.map((x) => () => x), ...stacked.map((x) => () => rowOf(x()))];
      const results = run(step.jaxpr, own, `${path}/${turn}`);
      carried = results.slice(0, step.num_carry);
      emitted.forEach((whole, k) => rowOf(whole).data.set(results[step.num_carry + k].data));
    }
    return [...carried, ...emitted];
  },
};

function run(program, given, path = "") {
  const values = [];
  const valueOf = (number) => {
    const step = program.steps[number];
    if (step === null) return (values[number] ??= given[number]());
    if (values[number]) return values[number];
    const lazy = LAZY_OPERATIONS[step.op];
    if (lazy) return (values[number] = lazy(step, step.arguments.map((one) => () => valueOf(one)), path));
    if (!OPERATIONS[step.op]) throw new Error(`this page cannot compute ${step.op}`);
    return (values[number] = OPERATIONS[step.op](step, ...step.arguments.map(valueOf)));
  };
  return program.results.map(valueOf);
}
