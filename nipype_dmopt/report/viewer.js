// Feeds brainsprite with maps on their own voxels. Its own readout guesses a value from a colour,
// so ours takes the voxel's number. report/brain/viewer.py describes the data.
const AXES = ["X", "Y", "Z"], NO_VALUE = -32768, PIXELS = 120;

function bytesOf(text) {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let at = 0; at < raw.length; at++) bytes[at] = raw.charCodeAt(at);
  return bytes;
}

// Along each axis, the voxel at each of the square pixels, or -1 in the margin of a thin volume.
function pixelsOf({shape, sizes}) {
  const longest = Math.max(...shape.map((count, axis) => count * sizes[axis]));
  const step = Math.min(longest / PIXELS, ...sizes.filter((_, axis) => shape[axis] > 1));
  return shape.map((count, axis) => {
    const inside = Math.max(Math.ceil(count * sizes[axis] / step), count, 3);
    const margin = Math.ceil(Math.max(0.4 * longest / step - inside, 4) / 2);
    return Array.from({length: inside + 2 * margin}, (_, pixel) =>
      pixel < margin || pixel >= margin + inside ? -1 : Math.floor((pixel - margin) * count / inside));
  });
}

function readGround(element) {
  const ground = JSON.parse(element.dataset.ground), bits = bytesOf(ground.mask);
  const [, across, up] = ground.shape, number = new Int32Array(ground.shape[0] * across * up);
  for (let voxel = 0, count = 0; voxel < number.length; voxel++) {
    number[voxel] = bits[voxel >> 3] & (128 >> (voxel & 7)) ? count++ : -1;
  }
  const numberAt = (x, y, z) => (x | y | z) < 0 ? -1 : number[(x * across + y) * up + z];
  return {...ground, grey: bytesOf(ground.grey), pixels: pixelsOf(ground), numberAt};
}

// Each voxel's colour, packed as a canvas has it.
function coloursOf(ground, map, codes, showsAll) {
  const rgba = new Uint8ClampedArray(4 * codes.length).fill(255), last = map.colours.length - 1;
  codes.forEach((code, voxel) => {
    if (code === NO_VALUE || !(code & 1 || showsAll)) {
      rgba.fill(ground.grey[voxel], 4 * voxel, 4 * voxel + 3);
      return;
    }
    const place = last * Math.min(Math.max((code >> 1) * map.step / map.limit / 2 + 0.5, 0), 1);
    const stop = Math.min(Math.floor(place), last - 1), [from, to] = map.colours.slice(stop);
    for (let part = 0; part < 3; part++) {
      rgba[4 * voxel + part] = from[part] + (place - stop) * (to[part] - from[part]);
    }
  });
  return new Uint32Array(rgba.buffer);
}

// A sprite is a sheet of all sagittal slices.
function paint(sprite, {pixels: [xs, ys, zs], numberAt}, colours) {
  const columns = Math.ceil(Math.sqrt(xs.length));
  const sheet = new ImageData(columns * ys.length, Math.ceil(xs.length / columns) * zs.length);
  const packed = new Uint32Array(sheet.data.buffer).fill(0xff000000);
  xs.forEach((x, slice) => zs.forEach((z, height) => {
    const row = (Math.floor(slice / columns) + 1) * zs.length - 1 - height;
    const start = row * sheet.width + slice % columns * ys.length;
    for (let pixel = 0; pixel < ys.length; pixel++) {
      const voxel = numberAt(x, ys[pixel], z);
      if (voxel >= 0) packed[start + pixel] = colours[voxel];
    }
  }));
  Object.assign(sprite, {width: sheet.width, height: sheet.height});
  sprite.getContext("2d").putImageData(sheet, 0, 0);
}

function describe(ground, map, codes, cursor) {
  const place = ground.affine.map(row => cursor.reduce((sum, at, k) => sum + at * row[k], row[3]));
  const voxel = ground.numberAt(...cursor), code = codes[voxel];
  let value = `${map.quantity} ${((code >> 1) * map.step).toFixed(2)}`;
  if (voxel < 0 || code === NO_VALUE) value = voxel < 0 ? "outside the mask" : "no value";
  return `At (${place.map(coordinate => +coordinate.toFixed(1)).join(", ")}) mm: ${value}`;
}

function startViewer(figure, index, ground) {
  const map = JSON.parse(figure.dataset.map), codes = new Int16Array(bytesOf(map.codes).buffer);
  const canvas = figure.querySelector("canvas"), sprite = document.createElement("canvas");
  const sliders = [...figure.querySelectorAll("[type=range]")];
  const showsAll = figure.querySelector("[type=checkbox]");
  const repaint = () => paint(sprite, ground, coloursOf(ground, map, codes, showsAll?.checked));
  canvas.id = `views-${index}`;
  document.body.append(Object.assign(sprite, {id: `sprite-${index}`, hidden: true}));
  repaint();
  const brain = brainsprite({
    canvas: canvas.id,
    sprite: sprite.id,
    nbSlice: Object.fromEntries(AXES.map((name, axis) => [name, ground.pixels[axis].length])),
    crosshair: true,
    colorCrosshair: "#00e0a080",
    sizeCrosshair: 1,
    onclick: () => moveTo(ground.pixels.map((voxels, axis) => {
      const pixel = brain.numSlice[AXES[axis]], isHigh = 2 * pixel > voxels.length;
      return voxels[pixel] >= 0 ? voxels[pixel] : isHigh * (ground.shape[axis] - 1);
    })),
  });

  function moveTo(cursor) {
    cursor.forEach((voxel, axis) => {
      const voxels = ground.pixels[axis];
      brain.numSlice[AXES[axis]] = (voxels.indexOf(voxel) + voxels.lastIndexOf(voxel)) >> 1;
      Object.assign(sliders[axis], {max: ground.shape[axis] - 1, value: voxel});
    });
    brain.drawAll();
    figure.querySelector("output").textContent = describe(ground, map, codes, cursor);
  }

  for (const slider of sliders) {
    slider.addEventListener("input", () => moveTo(sliders.map(control => control.valueAsNumber)));
  }
  showsAll?.addEventListener("change", () => {
    repaint();
    brain.init();
    brain.drawAll();
  });
  const stops = map.colours.map(colour => `rgb(${colour})`);
  figure.querySelector(".bar").style.background = `linear-gradient(to right, ${stops})`;
  moveTo(map.start);
}

const grounds = [...document.querySelectorAll("div[data-ground]")].map(readGround);
document.querySelectorAll(".viewer").forEach((figure, index) =>
  startViewer(figure, index, grounds[figure.dataset.ground]));
