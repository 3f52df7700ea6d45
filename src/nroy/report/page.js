"use strict";

// On a narrow screen, a figure's tiles go one under another instead of shrinking.
const narrow = matchMedia("screen and (max-width: 760px)");

function arrangeTiles() {
  document.querySelectorAll(".tile").forEach((tile) => tile.remove());
  for (const image of document.querySelectorAll("img[data-tiles]")) {
    image.hidden = narrow.matches;
    if (!narrow.matches) continue;
    const [count, columns] = image.dataset.tiles.split(" ").map(Number);
    const width = image.getAttribute("width") / columns;
    const height = image.getAttribute("height") / Math.ceil(count / columns);
    for (let k = 0; k < count; k++) {
      const tile = document.createElement("div");
      const copy = Object.assign(new Image(), { src: image.src, alt: k ? "" : image.alt });
      tile.className = "tile";
      tile.style.cssText = `aspect-ratio: ${width / height}; max-width: ${1.2 * width}px`;
      copy.style.cssText = `width: ${100 * columns}%; left: ${-100 * (k % columns)}%; top: ${-100 * Math.floor(k / columns)}%`;
      tile.append(copy);
      image.parentNode.append(tile);
    }
  }
}

// A table that would be cut off takes the first of these forms that fits. page.css describes them.
function fitTable(table) {
  const headings = [...table.querySelectorAll("th")].map((cell) => cell.textContent);
  table.style.setProperty("--columns", headings.length - 1);
  for (const form of ["", table.closest(".effects") ? "turned" : "split", "split turned"]) {
    table.className = form;
    if (!narrow.matches || table.scrollWidth <= table.parentNode.clientWidth) return;
  }
  for (const cell of table.querySelectorAll("td")) {
    cell.dataset.heading = headings[cell.cellIndex];
    cell.classList.toggle("nil", cell.textContent === "·");
  }
  table.className = "stacked";
}

function arrange() {
  arrangeTiles();
  document.querySelectorAll("table").forEach(fitTable);
}

narrow.addEventListener("change", arrange);
document.addEventListener("toggle", (event) => event.target.querySelectorAll("table").forEach(fitTable), true);
// A figure in one piece shrinks to fit, and a tap shows it at its own size.
for (const image of document.querySelectorAll("figure img:not([data-tiles])")) {
  image.onclick = () => image.classList.toggle("enlarged");
}
arrange();
