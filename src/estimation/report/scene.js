"use strict";
// Draws segments and points on a 2D canvas, farthest face first, so that no GPU is needed.

const element = (id) => document.getElementById(id);
const scene = JSON.parse(element("scene").textContent);

const add = (a, b) => a.map((value, i) => value + b[i]);
const subtract = (a, b) => a.map((value, i) => value - b[i]);
const scale = (a, factor) => a.map((value) => value * factor);
const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const length = (a) => Math.hypot(...a);
const unit = (a) => scale(a, 1 / length(a));
const mean = (vectors) => scale(vectors.reduce(add), 1 / vectors.length);
const known = (a) => a.every(Number.isFinite);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const cross = ([a, b, c], [x, y, z]) => [b * z - c * y, c * x - a * z, a * y - b * x];

function rotate([w, ...axis], vector) {
  const twice = scale(cross(axis, vector), 2);
  return add(add(vector, scale(twice, w)), cross(axis, twice));
}

const AXES = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
const AXIS_COLOURS = ["#D55E00", "#009E73", "#0072B2"];
const POINT_COLOURS = ["#CC79A7", "#E69F00", "#555555", "#009E73"];
const HOME = { azimuth: -1.0, elevation: 0.45, zoom: 1 };
const SPACING = 2.4; // Between segments that have no position, in units of their size.

const sideBySide = (index, count, size) => [SPACING * size * (index - (count - 1) / 2), 0, 0];

// The faces between two rings of four corners, and the two caps; all anticlockwise from outside.
function prism(near, far) {
  const sides = near.map((corner, i) => [corner, near[(i + 1) % 4], far[(i + 1) % 4], far[i]]);
  return [...sides, [...near].reverse(), far];
}

function sensorFaces(size) {
  const ring = (z) => [[1, 1], [-1, 1], [-1, -1], [1, -1]]
    .map(([x, y]) => scale([0.6 * x, 0.4 * y, z], size));
  const colour = (i) => (i === 5 ? [150, 200, 235] : [190, 197, 205]);
  return prism(ring(-0.14), ring(0.14)).map((corners, i) => ({ corners, colour: colour(i) }));
}

function boneFaces(bone, radius, breadth) {
  const along = unit(bone);
  const side = unit(cross(along, AXES[Math.abs(along[2]) < 0.8 ? 2 : 0]));
  const third = cross(along, side);
  const across = scale(side, breadth / (2 * radius) || 1);
  const ring = (centre, width) => [[1, 1], [-1, 1], [-1, -1], [1, -1]]
    .map(([a, b]) => add(centre, add(scale(across, a * width), scale(third, b * width))));
  // One side has its own colour, to show a twist about the bone.
  const colour = (i) => (i === 2 ? [240, 185, 90] : [110, 175, 225]);
  return prism(ring([0, 0, 0], radius), ring(bone, 0.7 * radius))
    .map((corners, i) => ({ corners, colour: colour(i) }));
}

// A frame is {centre, radius, floor, metric, segments, points}. A segment is {name, quat, position,
// faces, bone, axes}, where `axes` is their length or 0. A point is {name, position, trail}.
class View {
  constructor() {
    const canvas = (this.canvas = element("view"));
    this.pen = canvas.getContext("2d");
    this.camera = { ...HOME };
    let last = null;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      last = event;
    };
    canvas.onpointermove = (event) => {
      if (last?.pointerId !== event.pointerId) return;
      this.turn(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    };
    canvas.onpointerup = canvas.onpointercancel = () => (last = null);
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom(-Math.sign(event.deltaY));
    };
    canvas.onkeydown = (event) => {
      const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
      if (event.key in step) this.turn(...scale(step[event.key], 15));
      else if (event.key === "+" || event.key === "-") this.zoom(event.key === "+" ? 1 : -1);
      else return;
      event.preventDefault();
    };
    element("reset").onclick = () => {
      this.camera = { ...HOME };
      this.draw();
    };
    element("labels").onchange = () => this.draw();
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  turn(right, down) {
    this.camera.azimuth -= 0.01 * right;
    this.camera.elevation = clamp(this.camera.elevation + 0.01 * down, -Math.PI / 2, Math.PI / 2);
    this.draw();
  }

  zoom(steps) {
    this.camera.zoom = clamp(this.camera.zoom * 1.15 ** steps, 0.1, 50);
    this.draw();
  }

  draw(frame = this.frame) {
    if (!(this.frame = frame)) return;
    const { canvas, pen } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = scale([width, height], devicePixelRatio);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "13px system-ui, sans-serif";
    pen.lineJoin = pen.lineCap = "round";

    const { azimuth, elevation, zoom } = this.camera;
    const level = [Math.cos(azimuth), Math.sin(azimuth)];
    this.toward = [...scale(level, Math.cos(elevation)), Math.sin(elevation)];
    this.right = [-level[1], level[0], 0];
    this.up = cross(this.toward, this.right);
    const pixels = (0.47 * zoom * Math.min(width, height)) / frame.radius;
    this.project = (point) => {
      const offset = subtract(point, frame.centre);
      const [x, y] = scale([dot(offset, this.right), dot(offset, this.up)], pixels);
      return [width / 2 + x, height / 2 - y];
    };

    this.drawFloor(frame, height);
    this.drawSegments(frame.segments.filter((s) => known(s.quat) && known(s.position)));
    frame.points.forEach((point, i) => this.drawPoint(point, i));
    this.drawCompass(height);
  }

  stroke(pixels, colour, width, fill) {
    const { pen } = this;
    pen.beginPath();
    pixels.forEach((pixel, i) => {
      if (i && known(pixels[i - 1])) pen.lineTo(...pixel);
      else pen.moveTo(...pixel);
    });
    if (fill) {
      pen.closePath();
      pen.fillStyle = fill;
      pen.fill();
    }
    [pen.strokeStyle, pen.lineWidth] = [colour, width];
    pen.stroke();
  }

  write(text, [x, y], colour) {
    Object.assign(this.pen, { fillStyle: colour, strokeStyle: "#fffc", lineWidth: 3 });
    this.pen.strokeText(text, x + 6, y + 4);
    this.pen.fillText(text, x + 6, y + 4);
  }

  drawFloor({ centre, radius, floor, metric }, height) {
    const decade = 10 ** Math.floor(Math.log10(radius / 3));
    const cell = decade * [5, 2, 1].find((factor) => factor * decade <= radius / 2.99);
    const half = Math.ceil(radius / cell);
    const [x, y] = centre.map((value) => Math.round(value / cell));
    const corner = (i, j) => this.project([(x + i) * cell, (y + j) * cell, floor]);
    for (let i = -half; i <= half; i++) {
      this.stroke([corner(i, -half), corner(i, half)], "#dde2e7", 1);
      this.stroke([corner(-half, i), corner(half, i)], "#dde2e7", 1);
    }
    if (metric) this.write(`grid ${+cell.toPrecision(1)} m`, [90, height - 16], "#56616c");
  }

  drawSegments(segments) {
    const light = unit(add(this.toward, add(this.up, scale(this.right, -0.4))));
    const parts = [];
    const labels = [];
    for (const { name, quat, position, faces, bone, axes } of segments) {
      const place = (point) => add(position, rotate(quat, point));
      for (const { corners, colour } of faces) {
        const points = corners.map(place);
        const normal = unit(cross(subtract(points[1], points[0]), subtract(points[2], points[0])));
        if (dot(normal, this.toward) <= 0) continue;
        const fill = `rgb(${scale(colour, 0.78 + 0.26 * dot(normal, light)).map(Math.round)})`;
        const paint = () => this.stroke(points.map(this.project), "#3c4650", 0.8, fill);
        parts.push({ depth: dot(mean(points), this.toward), paint });
      }
      if (axes) {
        AXES.forEach((axis, i) => {
          // An axis starts at the box's face, so it is wholly before or wholly behind the box.
          const ends = [[0.6, 0.4, 0.14][i], 1].map((share) => place(scale(axis, share * axes)));
          const side = Math.sign(dot(rotate(quat, axis), this.toward));
          const paint = () => {
            this.stroke(ends.map(this.project), AXIS_COLOURS[i], 3);
            this.write("xyz"[i], this.project(ends[1]), AXIS_COLOURS[i]);
          };
          parts.push({ depth: dot(position, this.toward) + side * axes, paint });
        });
      }
      const anchor = add(place(scale(bone, 0.5)), scale(this.up, -0.8 * axes));
      if (name && element("labels").checked) labels.push([name, this.project(anchor)]);
    }
    parts.sort((a, b) => a.depth - b.depth).forEach(({ paint }) => paint());
    this.drawLabels(labels);
  }

  // From the top down, each name moves below any that it would cover.
  drawLabels(labels) {
    const written = [];
    for (let [name, [x, y]] of labels.sort((a, b) => a[1][1] - b[1][1])) {
      const end = x + this.pen.measureText(name).width + 6;
      for (const other of written) {
        if (x < other.end && other.x < end) y = Math.max(y, other.y + 14);
      }
      written.push({ x, end, y });
      this.write(name, [x, y], "#1d2329");
    }
  }

  drawPoint({ name, position, trail }, index) {
    const colour = POINT_COLOURS[index % POINT_COLOURS.length];
    const disc = ([x, y]) => this.stroke([[x, y], [x + 0.01, y]], colour, 9);
    this.stroke(trail.map(this.project), `${colour}90`, 1.5);
    if (known(position)) disc(this.project(position));
    disc([18, 14 + 18 * index]);
    this.write(name, [22, 14 + 18 * index], "#1d2329");
  }

  drawCompass(height) {
    const origin = [42, height - 42];
    AXES.forEach((axis, i) => {
      const tip = add(origin, scale([dot(axis, this.right), -dot(axis, this.up)], 28));
      this.stroke([origin, tip], AXIS_COLOURS[i], 1.5);
      this.write("XYZ"[i], subtract(tip, [3, 0]), AXIS_COLOURS[i]);
    });
  }
}

const view = new View();
