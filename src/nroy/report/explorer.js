// The sliders. `study` is written by sections/explore.py.

const bytesOf = (base64) => Uint8Array.from(atob(base64), (character) => character.charCodeAt(0)).buffer;

// A matrix comes as the bytes of its numbers, which take half the room of their digits.
function unpack(_, value) {
  if (!value?.packed) return value;
  const numbers = new Float64Array(bytesOf(value.packed)), width = value.columns;
  return Array.from({ length: numbers.length / width }, (_, i) => [...numbers.subarray(i * width, (i + 1) * width)]);
}

const study = JSON.parse(document.getElementById("study").textContent, unpack);
const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function rounded(value, digits = 4) {
  const short = +value.toPrecision(digits), size = Math.abs(short);
  return size && (size < 1e-4 || size >= 1e6) ? short.toExponential().replace("+", "") : String(short);
}

function slider(parameter, j, values, changed) {
  const label = element("label", { htmlFor: `value${j}`, title: parameter.name }, parameter.title);
  const set = (value) => {
    values[j] = value;
    changed();
  };
  if (parameter.categories) {
    const options = parameter.categories.map((name) => element("option", {}, name));
    const menu = element("select", { id: `value${j}`, onchange: () => set(menu.selectedIndex) }, ...options);
    return { node: element("div", { className: "slider" }, label, menu), show: () => (menu.selectedIndex = values[j]) };
  }
  const box = element("input", { id: `value${j}`, type: "number", min: parameter.lower, max: parameter.upper });
  const steps = parameter.whole && !parameter.log ? parameter.upper - parameter.lower + 1 : 0;
  const range = element("input", { type: "range", ariaLabel: parameter.name });
  Object.assign(range, steps ? { min: parameter.lower, max: parameter.upper } : { min: 0, max: 1, step: 0.001 });
  box.step = parameter.whole ? 1 : "any";
  // What the box shows is what is judged, so a slider's value is rounded to what its steps resolve.
  const spread = Math.abs(parameter.upper) / (parameter.upper - parameter.lower);
  const digits = Math.min(15, 4 + Math.max(0, Math.ceil(Math.log10(spread))));
  const within = (value) => Math.min(Math.max(parameter.whole ? Math.round(value) : value, parameter.lower), parameter.upper);
  range.oninput = () => set(steps ? +range.value : within(+fromUnit(parameter, +range.value).toPrecision(digits)));
  box.onchange = () => set(Number.isNaN(box.valueAsNumber) ? values[j] : within(box.valueAsNumber));
  const show = () => {
    box.value = +values[j].toPrecision(Math.max(digits, 6));
    range.value = steps ? values[j] : toUnit(parameter, values[j]);
  };
  return { node: element("div", { className: "slider" }, label, box, range), show };
}

// A canvas behind a figure whose fields are transparent, and a function that paints coefficients on it.
function picture(stored) {
  const packed = new Int16Array(bytesOf(stored.values)), size = packed.length / stored.steps.length;
  const canvas = element("canvas", { width: stored.width, height: stored.height });
  const image = element("img", { width: stored.width, height: stored.height, alt: stored.title });
  const pen = canvas.getContext("2d"), perSlice = size / stored.boxes.length;

  function paintMap(values, [left, top, width, height], [low, high]) {
    const pixels = pen.createImageData(width, height), last = study.colours.length - 1;
    const colours = Array.from(values, (value) => {
      const step = Math.floor(((value - low) / (high - low)) * (last + 1));
      return study.colours[Math.min(Math.max(step, 0), last)];
    });
    let at = 0;
    for (const row of stored.rows) {
      for (const column of stored.columns) {
        const colour = colours[row + column];
        for (let k = 0; k < 4; k++) pixels.data[at++] = k < 3 ? colour[k] : 255;
      }
    }
    pen.putImageData(pixels, left, top);
  }

  function paintLine(values, [left, top, width, height], [low, high], used) {
    const path = new Path2D();
    values.forEach((value, k) => {
      if (!used[k]) return;
      const shares = [stored.places[k], (value - low) / (high - low)];
      const [x, y] = stored.profile ? shares.reverse() : shares;
      const point = [left + x * width, top + (1 - y) * height];
      if (!used[k - 1] || stored.separate) path.moveTo(...point);
      path.lineTo(...point);
    });
    Object.assign(pen, { strokeStyle: "#d55e00", lineWidth: stored.separate ? 7 : 2.5, lineCap: "round", lineJoin: "round" });
    pen.save();
    pen.beginPath();
    pen.rect(left, top, width, height);
    pen.clip();
    pen.stroke(path);
    pen.restore();
  }

  function paint(mean, mode) {
    const frame = stored.frames[mode], values = new Float32Array(size);
    const weights = [1 - mode, ...stored.reference.map((value, k) => mean[k] - mode * value)];
    weights.forEach((weight, k) => {
      const scaled = weight * stored.steps[k];
      for (let cell = 0; cell < size; cell++) values[cell] += scaled * packed[k * size + cell];
    });
    if (image.dataset.mode !== String(mode)) image.src = `data:image/png;base64,${frame.png}`;
    image.dataset.mode = mode;
    pen.clearRect(0, 0, canvas.width, canvas.height);
    stored.boxes.forEach((box, k) => {
      const slice = values.subarray(k * perSlice, (k + 1) * perSlice);
      if (stored.places) paintLine(slice, box, frame.limits, stored.used[k]);
      else paintMap(slice, box, frame.limits);
    });
  }

  return { node: element("div", { className: "live" }, canvas, image), paint };
}

// What each column says of an output, given what was found at the setting.
const COLUMNS = {
  name: (output) => output.label,
  verdict: (_, { score, limit, unjudged }) => {
    if (score === undefined) return "not matched";
    if (unjudged) return "no runs here";
    return limit >= 1 ? "over its RMSE limit" : `${score < 1 ? "kept" : "ruled out"} (${score.toFixed(score < 10 ? 2 : 0)})`;
  },
  value: ({ scalar }, found) => {
    if (!scalar) return "";
    const [low, middle, high] = scalarInterval(scalar, found);
    const digits = Math.min(7, Math.max(4, Math.ceil(Math.log10(Math.abs(middle) / (high - low) || 1)) + 1));
    const spread = scalar.warp.width || !low || !high ? `(${rounded(low, digits)} to ${rounded(high, digits)})` : `± ${rounded(high - middle, 2)}`;
    return `${rounded(middle, digits)} ${spread}`;
  },
  target: ({ scalar }) => scalar?.target ?? "",
  rmse: (_, { rmse }) => (rmse === undefined ? "" : rounded(rmse)),
  change: ({ reference }, { rmse }) => {
    const change = 100 * (rmse / reference - 1);
    return reference ? `${change <= -0.05 ? "-" : change >= 0.05 ? "+" : ""}${Math.abs(change).toFixed(1)}%` : "";
  },
};

function outputRow(output, found) {
  const cells = Object.keys(study.header).map((key) => element("td", { className: key }, COLUMNS[key](output, found)));
  const row = element("tr", { className: !found.unjudged && (found.score >= 1 || found.limit >= 1) ? "out" : "" }, ...cells);
  Object.assign(row.dataset, { field: output.name }, found.rmse === undefined ? {} : { rmse: found.rmse });
  return row;
}

function showVerdict(waves, broken) {
  const score = broken.length ? Infinity : Math.max(...waves.map((wave) => wave.score)), verdict = byId("live-verdict");
  const reasons = waves.flatMap((wave, k) => {
    const names = wave.against.slice(0, 4).join(", ") + (wave.against.length > 4 ? ` and ${wave.against.length - 4} more` : "");
    return wave.score < 1 ? [] : `by ${names}${waves.length > 1 ? ` in wave ${k + 1}` : ""}`;
  });
  verdict.textContent = `${score < 1 ? "Not ruled out" : `Ruled out ${reasons.join("; ")}`}. Score ${score.toFixed(2)}; below 1 is kept.`;
  const unjudged = waves.flatMap((wave, k) => (wave.unjudged ? k + 1 : []));
  if (unjudged.length) verdict.append(` There are no runs here in wave ${unjudged.join(" or ")}, which therefore passes any such setting.`);
  if (waves.at(-1).unjudged || waves.slice(0, -1).some((wave) => wave.score >= 1)) verdict.append(" The figures here are extrapolated.");
  if (broken.length) verdict.textContent = `Not allowed: this setting breaks ${broken.join("; ")}.`;
  verdict.className = score < 1 ? "" : "out";
  verdict.dataset.score = score;
}

async function explore() {
  byId("explorer").hidden = false;
  for (const field of [...study.waves.flatMap((wave) => wave.fields), ...study.unmatched]) {
    await new Promise((resume) => setTimeout(resume)); // so that the page can be read meanwhile
    field.predict = fitEmulators(field.emulators, study.runs);
  }
  const values = [...study.presets[0].values];
  const sliders = study.parameters.map((parameter, j) => slider(parameter, j, values, update));
  const pictures = study.outputs.map((output) => output.picture && picture(output.picture));
  const modes = element("select", { ariaLabel: "What the figures show", onchange: update, hidden: !pictures.some(Boolean) });
  modes.append(...study.modes.map((words) => element("option", {}, words)));
  const headings = Object.values(study.header).map((words) => element("th", { scope: "col" }, words));
  const header = element("thead", {}, element("tr", {}, ...headings));

  function update() {
    const inputs = encode(study.parameters, values), waves = study.waves.map((wave) => judgeWave(wave, study.parameters, values));
    const { fields, unjudged } = waves.at(-1), { derived, broken } = derive(study, values);
    const found = [...fields.map((each) => ({ ...each, unjudged })), ...study.unmatched.map((field) => field.predict(inputs))];
    const formula = ({ title }, k) => element("p", {}, `${title} = `, element("output", {}, rounded(derived[k], 6)));
    byId("formulae").replaceChildren(...study.formulae.map(formula));
    sliders.forEach((each) => each.show());
    const rows = study.outputs.map((output, k) => outputRow(output, found[k]));
    if (study.waves.at(-1).together && fields.length > 1) {
      rows.push(outputRow({ name: "", label: "All together" }, { score: waves.at(-1).joint ?? 0, unjudged }));
    }
    byId("live-fields").replaceChildren(header, ...rows);
    fitTable(byId("live-fields"));
    pictures.forEach((each, k) => each?.paint(found[k].mean, modes.selectedIndex));
    showVerdict(waves, broken);
  }

  const buttons = study.presets.map((preset) =>
    element("button", { type: "button", onclick: () => update(Object.assign(values, preset.values)) }, preset.label),
  );
  byId("presets").append(...buttons, modes);
  byId("sliders").append(...study.order.map((j) => sliders[j].node));
  byId("live-figures").append(...pictures.filter(Boolean).map((each) => each.node));
  update();
}

explore();
