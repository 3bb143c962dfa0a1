// The what-if panel: it reads the inputs, runs the model's program, and shows each output with its interval.

const panel = JSON.parse(document.getElementById("what-if-model").textContent);
const fields = [...document.querySelectorAll("#what-if .input")];
const sliders = [...document.querySelectorAll("#what-if .slider")];
const notice = document.getElementById("what-if-warning");

function complaints(x) {
  const outside = panel.names.filter((_, j) => x[j] < panel.lower[j] || x[j] > panel.upper[j]);
  const isOffTie = panel.ties.some((tie, k) => Math.abs(inner(tie, 0, x, 0, x.length) - panel.totals[k]) > 1);
  return [
    outside.length ? `Outside the runs in ${outside.join(", ")}. No run has tested the model there.` : "",
    isOffTie ? "These inputs break a tie that every run keeps." : "",
  ].join(" ").trim();
}

function update() {
  const x = fields.map((field) => (field.value.trim() === "" ? NaN : Number(field.value)));
  let [results, message] = [[], ""];
  try {
    if (!x.every(Number.isFinite)) throw new Error("each input needs a number");
    results = run(panel.program, [() => ({ shape: [x.length], data: Float64Array.from(x) })])[0].data;
    if (!results.every(Number.isFinite)) throw new Error("the model overflows there");
    message = complaints(x);
  } catch (error) {
    [results, message] = [[], `No prediction: ${error.message}.`];
  }
  document.querySelectorAll("#what-if output").forEach((cell, k) => {
    cell.textContent = k < results.length ? String(Number(results[k].toPrecision(7))) : "";
  });
  notice.textContent = message;
  notice.hidden = !message;
}

for (const slider of sliders) {
  const j = Number(slider.dataset.input);
  const [scaled, unscaled] = panel.logged[j] ? [Math.log, Math.exp] : [Number, Number];
  const [low, high] = [scaled(panel.lower[j]), scaled(panel.upper[j])];
  const follow = () => (slider.value = (scaled(Number(fields[j].value)) - low) / (high - low));
  slider.addEventListener("input", () => {
    const value = unscaled(low + slider.value * (high - low));
    const shown = fields[j].step === "1" ? Math.round(value) : Number(value.toPrecision(8));
    fields[j].value = Math.min(Math.max(shown, panel.lower[j]), panel.upper[j]);
    update();
  });
  fields[j].addEventListener("input", follow);
  follow();
}
for (const field of fields) field.addEventListener("input", update);
update();
