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

narrow.addEventListener("change", arrangeTiles);
arrangeTiles();
