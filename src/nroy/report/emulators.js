// The emulators' predictions, as in maths/emulators/gp.py and shared.py. Matrices are arrays of rows.

function dot(a, b, length = a.length) {
  let total = 0;
  for (let k = 0; k < length; k++) total += a[k] * b[k];
  return total;
}

// The lower factor of the symmetric matrix whose entries `entry(i, j)` gives.
function cholesky(size, entry) {
  const factor = [];
  for (let i = 0; i < size; i++) {
    const row = (factor[i] = new Float64Array(i + 1));
    for (let j = 0; j < i; j++) row[j] = (entry(i, j) - dot(row, factor[j], j)) / factor[j][j];
    row[i] = Math.sqrt(entry(i, i) - dot(row, row, i));
  }
  return factor;
}

function solveLower(factor, values) {
  const solved = new Float64Array(values.length);
  factor.forEach((row, i) => (solved[i] = (values[i] - dot(row, solved, i)) / row[i]));
  return solved;
}

// Takes from `values` what lies along orthonormal axes, and returns how much that was of each.
function removeAlong(axes, values) {
  return axes.map((axis) => {
    const along = dot(axis, values);
    for (let k = 0; k < values.length; k++) values[k] -= along * axis[k];
    return along;
  });
}

function matern(distance) {
  const u = Math.sqrt(5) * distance;
  return (1 + u * (1 + u / 3)) * Math.exp(-u);
}

// One Gaussian process, for outputs that share it. `entry(i, j)` is the runs' covariance with their noise, and
// `trends` has a row for each. It predicts from a point's covariances with them, its own, its noise and its trend.
function fitProcess(entry, trends, outputs) {
  const factor = cholesky(trends.length, entry), axes = [], lower = [];
  trends[0].forEach((_, k) => {
    const column = solveLower(factor, trends.map((row) => row[k]));
    const along = removeAlong(axes, column), size = Math.sqrt(dot(column, column));
    lower.push([...along, size]);
    axes.push(column.map((value) => value / size));
  });
  const residuals = outputs.map((y) => solveLower(factor, y));
  const fitted = residuals.map((y) => removeAlong(axes, y));
  return (withRuns, prior, noise, trend) => {
    const near = solveLower(factor, withRuns), own = solveLower(lower, trend);
    const unsure = own.map((value, k) => value - dot(axes[k], near));
    return {
      means: residuals.map((y, k) => dot(near, y) + dot(own, fitted[k])),
      variance: Math.max(prior - dot(near, near) + dot(unsure, unsure), 0) + noise,
    };
  };
}

// A correlation for each output, or one for all. Of the trend's `terms`, 0 is the constant and j an input.
function fitSeparate({ outputs, joint, beta, nugget, terms, covariance }, x) {
  const trend = (point) => terms.map((j) => (j ? point[j - 1] : 1));
  const processes = (joint ? [outputs] : outputs.map((y) => [y])).map((group, k) => {
    const correlation = (a, b) => beta[k].reduce((product, each, j) => product * matern(each * Math.abs(a[j] - b[j])), 1);
    const process = fitProcess((i, j) => (i === j ? 1 + nugget[k] : correlation(x[i], x[j])), x.map(trend), group);
    return (point) => process(x.map((run) => correlation(point, run)), 1, nugget[k], trend(point));
  });
  return (point) => {
    const found = processes.map((process) => process(point));
    return {
      mean: found.flatMap((each) => each.means),
      covariance: covariance.map((row, i) => row.map((value) => value * found[joint ? 0 : i].variance)),
    };
  };
}

// One kernel for all outputs, which are independent along `turn`. Those with equal nuggets share a process.
function fitShared({ outputs, kernel: { frame, beta, slope, weights }, turn, nugget, scale }, x) {
  const placed = (point) => point.map((value, j) => (value - frame.centre[j]) / (frame.upper[j] - frame.lower[j] || 1));
  const describe = (point) => {
    const inside = placed(point.map((value, j) => Math.min(Math.max(value, frame.lower[j]), frame.upper[j])));
    const features = [1, ...inside, dot(inside, inside) / inside.length], u = placed(point);
    const [signal, noise] = [0, 1].map((k) => Math.exp(dot(features, weights.map((row) => row[k]))));
    const node = u.map((value, j) => value * beta[j]);
    return { u, node, signal, noise: noise ** 2, withCentre: matern(Math.sqrt(dot(node, node))) };
  };
  const covariance = (a, b) => {
    const distance = Math.sqrt(a.node.reduce((total, value, j) => total + (value - b.node[j]) ** 2, 0));
    return a.signal * b.signal * (matern(distance) - a.withCentre - b.withCentre + 1) + slope ** 2 * dot(a.u, b.u);
  };
  const runs = x.map(describe), between = runs.map((a, i) => runs.slice(0, i + 1).map((b) => covariance(a, b)));
  const groups = [...new Set(nugget)].map((ratio) => {
    const members = nugget.flatMap((each, k) => (each === ratio ? k : []));
    const entry = (i, j) => between[i][j] + (i === j ? ratio * runs[i].noise : 0);
    return { ratio, members, process: fitProcess(entry, x.map(() => [1]), members.map((k) => outputs[k])) };
  });
  return (inputs) => {
    const point = describe(inputs), withRuns = runs.map((run) => covariance(point, run)), means = [], variances = [];
    for (const { ratio, members, process } of groups) {
      const found = process(withRuns, covariance(point, point), ratio * point.noise, [1]);
      members.forEach((k, place) => ([means[k], variances[k]] = [found.means[place], scale[k] * found.variance]));
    }
    const scaled = turn.map((row) => row.map((value, k) => value * variances[k]));
    return { mean: turn.map((row) => dot(row, means)), covariance: scaled.map((a) => turn.map((b) => dot(a, b))) };
  };
}

// A function from the emulators' inputs to the mean and covariance of a field's coefficients.
function fitEmulators(stored, runs) {
  const predict = (stored.kernel ? fitShared : fitSeparate)(stored, stored.runs.map((row) => runs[row]));
  const former = Array(stored.former).fill(0); // inputs in which only the runs differ
  return (inputs) => predict([...inputs, ...former]);
}
