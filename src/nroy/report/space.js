// Settings: their scales, formulae and constraints, and where a wave has runs.

// As in maths/space.py. A category's value is its place in the list.
function unitEnds(parameter) {
  const half = parameter.whole ? 0.5 : 0, ends = [parameter.lower - half, parameter.upper + half];
  return parameter.log ? ends.map(Math.log) : ends;
}

function toUnit(parameter, value) {
  const [lower, upper] = unitEnds(parameter);
  return ((parameter.log ? Math.log(value) : value) - lower) / (upper - lower);
}

function fromUnit(parameter, unit) {
  const [lower, upper] = unitEnds(parameter), liequal = lower + unit * (upper - lower);
  const value = parameter.log ? Math.exp(liequal) : liequal;
  return Math.min(Math.max(parameter.whole ? Math.round(value) : value, parameter.lower), parameter.upper);
}

function encode(parameters, values) {
  return parameters.flatMap((parameter, j) => {
    if (!parameter.categories) return toUnit(parameter, values[j]);
    return parameter.categories.length === 2 ? values[j] : parameter.categories.map((_, k) => +(k === values[j]));
  });
}

// As in arithmetic.py. Its trees are walked, so no text of the user's is ever run.
const equal = (a, b) => a === b || Math.abs(a - b) <= 1e-9 * Math.min(Math.abs(a), Math.abs(b)) + 1e-15;
const OPERATIONS = {
  "+": (a, b) => a + b,
  "-": (a, b) => a - b,
  "*": (a, b) => a * b,
  "/": (a, b) => a / b,
  "**": (a, b) => a ** b,
  neg: (a) => -a,
  "<": (a, b) => a < b && !equal(a, b),
  "<=": (a, b) => a < b || equal(a, b),
  ">": (a, b) => a > b && !equal(a, b),
  ">=": (a, b) => a > b || equal(a, b),
  "==": equal,
  "!=": (a, b) => (a < b || a > b) && !equal(a, b),
  and: (a, b) => a && b,
  or: (a, b) => a || b,
  round: (a) => (Math.abs(a % 1) === 0.5 ? 2 * Math.round(a / 2) : Math.round(a)), // halves go to the even side
};

function calculate(tree, known) {
  if (!Array.isArray(tree)) return typeof tree === "string" ? known.get(tree) : tree;
  const [operation, ...operands] = tree;
  return (OPERATIONS[operation] ?? Math[operation])(...operands.map((each) => calculate(each, known)));
}

// The formulae's values at a setting, and the words of whatever it breaks.
function derive({ parameters, fixed, formulae, constraints }, values) {
  const known = new Map(fixed.map(([name, value]) => [name, +value]));
  parameters.forEach(({ name, choices }, j) => known.set(name, choices ? +choices[values[j]] : values[j]));
  for (const { name, tree } of formulae) known.set(name, calculate(tree, known));
  const broken = [
    ...formulae.filter(({ name }) => !Number.isFinite(known.get(name))).map(({ name }) => `the formula of ${name}`),
    ...constraints.filter(({ tree }) => !calculate(tree, known)).map(({ text }) => text),
  ];
  return { derived: formulae.map(({ name }) => known.get(name)), broken };
}

// As Coverage.judges in maths/coverage.py.
function hasRuns({ lower, upper, untried, apart, nowhere, same }, parameters, values) {
  const unit = parameters.map((parameter, j) => toUnit(parameter, values[j]));
  const beyond = (u, j) => u < (lower[j] ?? -Infinity) - same || u > (upper[j] ?? Infinity) + same || untried[j].includes(values[j]);
  const moved = ([j, centre]) => Math.abs(unit[j] - centre) > same;
  return !nowhere && !unit.some(beyond) && !apart.some((pair) => pair.every(moved));
}
