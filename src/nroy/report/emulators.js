// The emulators' predictions, as in maths/emulators/gp.py. Matrices are arrays of rows.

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

function correlation(a, b, beta) {
  let product = 1, total = 0;
  for (let j = 0; j < beta.length; j++) {
    const u = Math.sqrt(5) * beta[j] * Math.abs(a[j] - b[j]);
    product *= 1 + u * (1 + u / 3);
    total -= u;
  }
  return product * Math.exp(total);
}

// One Gaussian process, for outputs that share it. `terms` are the trend's: 0 is the constant, and j an input.
function fitProcess(x, outputs, beta, nugget, terms) {
  const trend = (point) => terms.map((j) => (j ? point[j - 1] : 1));
  const factor = cholesky(x.length, (i, j) => (i === j ? 1 + nugget : correlation(x[i], x[j], beta)));
  const trends = x.map(trend), axes = [], lower = [];
  terms.forEach((_, k) => {
    const column = solveLower(factor, trends.map((row) => row[k]));
    const along = removeAlong(axes, column), size = Math.sqrt(dot(column, column));
    lower.push([...along, size]);
    axes.push(column.map((value) => value / size));
  });
  const residuals = outputs.map((y) => solveLower(factor, y));
  const fitted = residuals.map((y) => removeAlong(axes, y));
  return (point) => {
    const near = solveLower(factor, x.map((run) => correlation(point, run, beta)));
    const own = solveLower(lower, trend(point));
    const unsure = own.map((value, k) => value - dot(axes[k], near));
    return {
      means: residuals.map((y, k) => dot(near, y) + dot(own, fitted[k])),
      variance: Math.max(1 + nugget - dot(near, near) + dot(unsure, unsure), nugget),
    };
  };
}

// A function from the emulators' inputs to the mean and covariance of a field's coefficients.
function fitEmulators(stored, runs) {
  const x = stored.runs.map((row) => runs[row]);
  const groups = stored.joint ? [stored.outputs] : stored.outputs.map((y) => [y]);
  const processes = groups.map((outputs, k) => fitProcess(x, outputs, stored.beta[k], stored.nugget[k], stored.terms));
  const former = Array(stored.former).fill(0); // inputs in which only the runs differ
  return (inputs) => {
    const found = processes.map((process) => process([...inputs, ...former]));
    return {
      mean: found.flatMap((each) => each.means),
      covariance: stored.covariance.map((row, i) => row.map((value) => value * found[stored.joint ? 0 : i].variance)),
    };
  };
}
