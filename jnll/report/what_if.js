// The what-if panel: it reads the inputs, runs the model's program, and shows each output with its interval.

const panel = JSON.parse(document.getElementById("what-if-model").textContent);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const fields = all("#what-if .input");
const sliders = all("#what-if .slider");
const figures = all("#what-if .curve");
const notice = document.getElementById("what-if-warning");
const evaluated = (program, x) => run(program, [() => ({ shape: [x.length], data: Float64Array.from(x) })])[0].data;

// As to_width in digits.py: down to the second figure of the width.
function toWidth(number, width, least) {
  const exponent = (value) => Math.floor(Math.log10(Math.abs(value)));
  const digits = width > 0 ? exponent(number) - exponent(width) + 2 : least;
  return String(Number(number.toPrecision(Math.min(Math.max(digits, least), 15))));
}

let shownFor = null; // the texts that the results belong to
let results = [];

// Empties and locks each field whose input does not apply. Its text comes back once it does.
function lockFields() {
  const applies = evaluated(panel.applies, fields.map((field) => parseFloat(plainText(field) || field.dataset.kept)));
  fields.forEach((field, j) => {
    if (!applies[j]) [field.dataset.kept, field.value] = [field.value || field.dataset.kept, ""];
    else if (field.disabled) field.value ||= field.dataset.kept;
    field.disabled = !applies[j];
  });
  for (const slider of sliders) slider.disabled = fields[slider.dataset.input].disabled;
}

const plainText = (field) => field.value.trim().replace("−", "-").replace(",", ".");

function numberIn(field, j) {
  if (field.disabled) return Number(field.dataset.kept); // the programs ignore it
  const text = field.value.trim().replace("−", "-");
  const name = panel.names[j];
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) throw new Error(`${text} could mean two numbers. Write ${name} with a point, or without the comma`);
  const number = /^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(text) ? Number(plainText(field)) : NaN;
  if (!Number.isFinite(number)) throw new Error(`${name} needs a number`);
  if (panel.whole[j] && !Number.isInteger(number)) throw new Error(`${name} must be a whole number`);
  return number;
}

function complaints(x) {
  const outside = panel.names.filter((_, j) => !fields[j].disabled && (x[j] < panel.lower[j] || x[j] > panel.upper[j]));
  const isOffTie = panel.ties.some((tie, k) => Math.abs(inner(tie, 0, x, 0, x.length) - panel.totals[k]) > 1);
  const mayFail = panel.failing && !outside.length && evaluated(panel.failing, x)[0] > panel.risky;
  return [
    mayFail ? "Runs failed here or nearby, so this design may fail too. The model knows only the runs that succeeded." : "",
    outside.length ? `Outside the range of ${outside.join(", ")}. No run has tested the model there.` : "",
    isOffTie ? "These inputs break a tie that every run keeps." : "",
  ].join(" ").trim();
}

const resultAt = (row, column) => results[row * panel.width + Math.min(column, panel.width - 1)];
const textAt = (row, column, least) => toWidth(resultAt(row, column), resultAt(row, 2) - resultAt(row, 1), least);

function draw(figure, k) {
  const { start, places, unit, ends } = panel.curves[k];
  const [prediction, lower, upper] = [0, 1, 2].map((column) => (results.length ? unit.map((_, i) => resultAt(start + i, column)) : []));
  const [low, high] = [Math.min(ends[0], ...lower), Math.max(ends[1], ...upper)];
  const points = (values) => values.map((value, i) => `${400 * unit[i]},${190 - (185 * (value - low)) / (high - low)}`);
  figure.querySelector("polyline").setAttribute("points", points(prediction).join(" "));
  figure.querySelector("polygon").setAttribute("points", [...points(lower), ...points(upper).reverse()].join(" "));
  const labels = [toWidth(high, high - low, 4), toWidth(low, high - low, 4), places[0], places.at(-1)];
  all("text", figure).forEach((text, i) => (text.textContent = labels[i]));

  const i = figure.querySelector("input").valueAsNumber;
  for (const end of ["x1", "x2"]) figure.querySelector("line").setAttribute(end, 400 * unit[i]);
  const band = results.length && panel.width > 1 ? `, and with ${panel.level} from ${textAt(start + i, 1, 4)} to ${textAt(start + i, 2, 4)}` : "";
  figure.querySelector("span").textContent = results.length ? `at ${places[i]} is ${textAt(start + i, 0, 5)}${band}` : "";
}

function update() {
  const texts = () => JSON.stringify(fields.map((field) => field.value));
  if (texts() === shownFor) return;
  lockFields();
  shownFor = texts();
  let message;
  try {
    const x = fields.map(numberIn);
    results = evaluated(panel.program, x);
    if (!results.every(Number.isFinite)) throw new Error("the model overflows there");
    message = complaints(x);
    for (const slider of sliders) slider.follow(x);
  } catch (error) {
    [results, message] = [[], `No prediction: ${error.message}.`];
  }
  for (const cell of all("#what-if output")) {
    cell.textContent = results.length ? textAt(Number(cell.dataset.row), Number(cell.dataset.column), 6) : "";
  }
  figures.forEach(draw);
  notice.textContent = message;
  notice.hidden = !message;
}

for (const slider of sliders) {
  const j = Number(slider.dataset.input);
  const [scaled, unscaled] = panel.logged[j] && !panel.whole[j] ? [Math.log, Math.exp] : [Number, Number];
  const [low, high] = [scaled(panel.lower[j]), scaled(panel.upper[j])];
  slider.follow = (x) => {
    slider.value = (slider.max * (scaled(x[j]) - low)) / (high - low);
    slider.setAttribute("aria-valuetext", fields[j].value);
  };
  slider.addEventListener("input", () => {
    const value = unscaled(low + (slider.value / slider.max) * (high - low));
    const shown = panel.whole[j] ? Math.round(value) : Number(value.toPrecision(panel.digits[j]));
    fields[j].value = Math.min(Math.max(shown, panel.lower[j]), panel.upper[j]);
    update();
  });
}
figures.forEach((figure, k) => {
  const slider = figure.querySelector("input");
  slider.max = panel.curves[k].unit.length - 1;
  slider.value = slider.max / 2;
  slider.addEventListener("input", () => draw(figure, k));
});
for (const button of all("td button")) {
  button.addEventListener("click", () => {
    all("td.design", button.closest("tr")).forEach(({ textContent: text }, j) => {
      fields[j].value = all("option", fields[j]).find((one) => one.textContent === text)?.value ?? text;
    });
    update();
    fields.find((field) => !field.disabled).focus();
  });
}
for (const event of ["input", "change", "pageshow", "beforeprint"]) addEventListener(event, update);

// A browser can fill the fields in without any event, as after Back. So they are looked at before each frame.
(function watch() {
  update();
  requestAnimationFrame(watch);
})();
