// Scores and RMSEs from the emulators' means and covariances, as in maths/matching/ and maths/tuning/rmse.py.

// The chance that Student's t exceeds `t`. With tan(angle) = sqrt(freedom) / t, the density is a power of a sine.
function studentTail(freedom, t) {
  const area = (end, steps = 1000) => {
    let total = 0;
    for (let k = 0; k <= steps; k++) total += (k % steps ? 2 + 2 * (k % 2) : 1) * Math.abs(Math.sin((k * end) / steps)) ** (freedom - 1);
    return total * end;
  };
  return area(Math.atan2(Math.sqrt(freedom), t)) / area(Math.PI);
}

const unwarped = ({ centre, width }, value) => (width ? centre + width * Math.sinh(Math.max(-50, Math.min(value, 50))) : value);

// The mean slope of a warp, from a place on its scale to a value in the user's units.
function secant(warp, middle, target) {
  const { centre, width } = warp, gap = target - unwarped(warp, middle);
  if (!width) return 1;
  return Math.abs(gap) > 1e-6 * width ? (Math.asinh((target - centre) / width) - middle) / gap : 1 / Math.hypot(width, target - centre);
}

function rangeScore({ rule }, { mean, covariance }) {
  const ends = [rule.lower ?? -Infinity, rule.upper ?? Infinity], middle = rule.origin + rule.slope * mean[0];
  const value = unwarped(rule, middle), nearest = Math.min(Math.max(value, ends[0]), ends[1]);
  const blur = rule.sigma * secant(rule, middle, nearest);
  const own = Math.abs(rule.inflation * rule.slope) * Math.sqrt(covariance[0][0]) + 1e-300, scale = Math.hypot(own, blur);
  const freedom = Math.min(rule.freedom * (scale / own) ** 4, 50);
  const [lower, upper] = ends.map((end) => {
    const t = ((rule.width ? Math.asinh((end - rule.centre) / rule.width) : end) - middle) / scale;
    const normal = (freedom - 0.5) * Math.log1p((t * t) / freedom);
    return rule.sigma ? Math.sign(t) * Math.sqrt(rule.freedom * Math.expm1(normal / (rule.freedom - 0.5))) : t;
  });
  const [near, far] = lower > 0 ? [lower, upper] : [-upper, -lower];
  const chance = studentTail(rule.freedom, near) - studentTail(rule.freedom, far);
  return Math.log(Math.max(chance, 1e-300)) / Math.log(rule.value);
}

// The squared distance of c(z) from the mean under a Var[c] + b Psi^-1, and that matrix's log-determinant.
function misfit(field, { mean, covariance }, a, b) {
  const factor = cholesky(mean.length, (i, j) => a * covariance[i][j] + b * field.noise[i][j]);
  const whitened = solveLower(factor, field.target.map((value, k) => value - mean[k]));
  return [dot(whitened, whitened), factor.reduce((total, row, k) => total + 2 * Math.log(row[k]), 0)];
}

function negativeLogSum(logs) {
  const top = Math.max(...logs);
  return -top - Math.log(logs.reduce((total, each) => total + Math.exp(each - top), 0));
}

// Minus the log of a field's likelihood.
function deviance(field, moments) {
  const least = misfit(field, moments, 0, 1)[1];
  return negativeLogSum(
    field.rule.mixture.map(([a, b, weight]) => {
      const [distance, logSize] = misfit(field, moments, a, b);
      return Math.log(weight) - (distance + logSize - least) / 2;
    }),
  );
}

// The same for an observed number that is emulated on a warped scale, as RangeBound.deviance.
function warpedDeviance({ rule }, { mean, covariance }, mixture) {
  const middle = rule.origin + rule.slope * mean[0], value = unwarped(rule, middle), sigma = rule.upper - rule.lower;
  const own = Math.abs(rule.inflation * rule.slope) * Math.sqrt(covariance[0][0]);
  const across = (own / (sigma * secant(rule, middle, rule.observed))) ** 2;
  const variance = ((own * Math.hypot(rule.width, rule.observed - rule.centre)) / sigma) ** 2;
  const miss = ((value - rule.observed) / sigma) * Math.sqrt((1 + variance) / (1 + across));
  return negativeLogSum(
    mixture.map(([a, b, weight]) => Math.log(weight) - (miss ** 2 / (a * variance + b) + Math.log(a * variance + b)) / 2),
  );
}

// Pratt's rule, for one field or for a sum: 1 at the threshold.
function prattScore(rule, deviance) {
  const excess = (deviance + rule.log_mean - rule.threshold) / rule.unit;
  return Math.exp(Math.min(excess, 0)) + Math.max(excess, 0);
}

function fieldScore(field, moments) {
  const { rule } = field;
  if (rule.kind === "range") return rangeScore(field, moments);
  const score = ((rule.kind === "field" ? field.error : 0) + misfit(field, moments, 1, 1)[0]) / rule.value;
  return rule.kind === "likelihood" ? Math.max(prattScore(rule, deviance(field, moments)), score) : score;
}

// The mean and variance of the mean squared error.
function squaredError({ gram, centre, floor }, { mean, covariance }) {
  const miss = mean.map((value, k) => value - centre[k]), slope = gram.map((row) => dot(row, miss));
  const product = covariance.map((row) => gram.map((column) => dot(row, column)));
  let expected = floor + dot(slope, miss), variance = 4 * dot(slope, covariance.map((row) => dot(row, slope)));
  product.forEach((row, i) => {
    expected += row[i];
    row.forEach((value, j) => (variance += 2 * value * product[j][i]));
  });
  return [expected, variance];
}

// The expected RMSE of a number that is emulated on a warped scale, by the quadrature of RangeBound.miss.
function warpedMiss({ rule }, { mean, covariance }) {
  const middle = rule.origin + rule.slope * mean[0], scale = rule.inflation * rule.slope * Math.sqrt(covariance[0][0]);
  const nodes = Array.from({ length: 121 }, (_, k) => k / 10 - 6), weights = nodes.map((z) => Math.exp((-z * z) / 2));
  const squares = nodes.map((z) => (unwarped(rule, middle + scale * z) - rule.observed) ** 2);
  return Math.sqrt(dot(weights, squares) / weights.reduce((a, b) => a + b));
}

function judgeField(field, inputs) {
  const moments = field.predict(inputs), found = { ...moments, score: fieldScore(field, moments), limit: 0 };
  if (Number.isFinite(field.rule.observed)) found.rmse = warpedMiss(field, moments);
  if (!field.square) return found;
  const [expected, variance] = squaredError(field.square, moments);
  found.rmse = Math.sqrt(Math.max(expected, 1e-300));
  if (field.rmse.at_most !== null) {
    const sd = Math.sqrt(Math.max(variance, 0) / (4 * found.rmse ** 2) + field.rmse.scatter ** 2);
    found.limit = found.rmse / (field.rmse.at_most + field.rmse.margin * Math.hypot(sd, field.rmse.at_most_sd));
  }
  return found;
}

// The score of the fields' evidence, added up. A range, or a field that repeats another, has no power.
function jointScore({ together, fields }, found) {
  if (!together) return 0;
  const terms = fields.map((field, k) => {
    if (!field.power) return 0;
    return field.power * (field.rule.kind === "range" ? warpedDeviance(field, found[k], together.mixture) : deviance(field, found[k]));
  });
  return prattScore(together, terms.reduce((a, b) => a + b));
}

// The worst score that is not tolerated. The sum, and limits on RMSE, never are. Where a wave has no runs, it passes.
function judgeWave(wave, parameters, values) {
  const inputs = encode(parameters, values), fields = wave.fields.map((field) => judgeField(field, inputs));
  const worst = fields.map((each) => each.score).sort((a, b) => b - a)[wave.tolerate];
  const joint = jointScore(wave, fields), score = Math.max(worst, joint, ...fields.map((each) => each.limit));
  if (!hasRuns(wave.coverage, parameters, values)) {
    return { fields, against: [], score: Math.min(score, wave.coverage.unjudged), unjudged: true };
  }
  const against = wave.fields.flatMap(({ name }, k) => [
    ...(worst >= 1 && fields[k].score >= 1 ? [name] : []),
    ...(fields[k].limit >= 1 ? [`${name} (rmse_at_most)`] : []),
  ]);
  return { fields, against: against.length ? against : ["the outputs together"], score, joint };
}

// A metric's 2.5%, 50% and 97.5% points, in the user's units. None has a sign that no run has.
function scalarInterval({ origin, slope, warp, sign }, { mean, covariance }) {
  const reach = 1.959964 * Math.abs(slope) * Math.sqrt(covariance[0][0]);
  const values = [-reach, 0, reach].map((offset) => unwarped(warp, origin + slope * mean[0] + offset));
  return values.map((value) => (sign * value < 0 ? 0 : value));
}
