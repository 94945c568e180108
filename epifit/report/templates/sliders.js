
// Each panel's results were calculated beforehand, and are only looked up here.
const panels = [...document.querySelectorAll(".sliders")];
for (const panel of panels) {
  const { sliders, cells } = JSON.parse(panel.dataset.values);
  const update = () => {
    let row = 0;
    for (const { name, positions } of sliders) {
      const input = panel.querySelector(`input[data-name="${name}"]`);
      const position = input ? Number(input.value) : 0;
      row = row * positions.length + position;
      if (input) {
        input.setAttribute("aria-valuetext", positions[position]);
        input.parentElement.querySelector("b").textContent = positions[position];
      }
    }
    panel.querySelectorAll("output").forEach((output, k) => (output.textContent = cells[row][k]));
  };
  panel.addEventListener("input", update);
  update();
}
const region = document.querySelector("#slider-region");
const showRegion = () => panels.forEach((panel, k) => panel.classList.toggle("other", k !== region.selectedIndex));
if (region) {
  region.addEventListener("change", showRegion);
  showRegion();
}
document.body.classList.add("scripted");
