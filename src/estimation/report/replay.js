// Plays the recording that the page holds.

function unpack(text, Type) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

// A function from a frame and an item to that item's `width` numbers.
function table(text, items, width) {
  const values = unpack(text, Float32Array);
  return (frame, item) => {
    const start = (frame * items + item) * width;
    return Array.from(values.subarray(start, start + width));
  };
}

const TRAIL_SECONDS = 1;
const times = unpack(scene.t, Float64Array);
const duration = times.at(-1);
const count = scene.bones.length;
const longest = Math.max(...scene.bones.map(length));
const quatAt = table(scene.quat, count, 4);
const pointAt = table(scene.points, scene.pointNames.length, 3);
const positionAt = scene.position
  ? table(scene.position, count, 3)
  : (_, item) => sideBySide(item, count, longest || 1);

function extremities(frame) {
  return scene.bones.flatMap((bone, i) => {
    const origin = positionAt(frame, i);
    return [origin, add(origin, rotate(unit(quatAt(frame, i)), bone))].filter(known);
  });
}

function bounds(points) {
  if (!points.length) return { centre: [0, 0, 0], radius: 0, floor: 0 };
  const [low, high] = [Math.min, Math.max].map((pick) =>
    points.reduce((a, b) => a.map((value, i) => pick(value, b[i]))));
  const centre = mean([low, high]);
  const radius = points.reduce((most, p) => Math.max(most, length(subtract(p, centre))), 0);
  return { centre, radius, floor: low[2] };
}

const samples = [];
for (let frame = 0; frame < times.length; frame += Math.ceil(times.length / 400)) {
  samples.push(extremities(frame));
}
const whole = bounds(samples.flat());
const bodyRadius = Math.max(...samples.map((points) => bounds(points).radius));
const sensorSize = scene.position ? 0.4 * longest || 0.25 * whole.radius || 0.1 : longest || 1;
const shapes = scene.bones.map((bone, i) =>
  length(bone)
    ? { bone, axes: 0, faces: boneFaces(bone, 0.04 * length(bone) + 0.045 * longest, scene.widths[i]) }
    : { bone, axes: sensorSize, faces: sensorFaces(sensorSize) });
const margin = shapes.some((shape) => shape.axes) ? 1.1 * sensorSize : 0.15 * longest;
const usualStep = times.slice(1).map((t, i) => t - times[i]).sort()[(times.length - 1) >> 1];

function frameAt(time) {
  let [low, high] = [0, times.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (times[middle] <= time) low = middle;
    else high = middle - 1;
  }
  return low;
}

let now = 0;
let playing = null;
let followed = whole.centre;

function show(time) {
  now = clamp(time, 0, duration);
  const frame = frameAt(now);
  const next = Math.min(frame + 1, times.length - 1);
  const step = times[next] - times[frame];
  // Across a gap in the recording the pose is held: no motion is made up.
  const share = step > 0 && step < 5 * usualStep ? (now - times[frame]) / step : 0;
  const blend = (a, b) => (known(b) ? add(a, scale(subtract(b, a), share)) : a);
  const segments = shapes.map((shape, i) => {
    const [from, to] = [unit(quatAt(frame, i)), unit(quatAt(next, i))];
    const quat = unit(blend(from, scale(to, dot(from, to) < 0 ? -1 : 1)));
    const position = blend(positionAt(frame, i), positionAt(next, i));
    return { ...shape, name: scene.names[i], quat, position };
  });
  const first = frameAt(now - TRAIL_SECONDS);
  const points = scene.pointNames.map((name, i) => ({
    name,
    position: blend(pointAt(frame, i), pointAt(next, i)),
    trail: Array.from({ length: frame - first + 1 }, (_, k) => pointAt(first + k, i)),
  }));
  const origins = segments.map((segment) => segment.position).filter(known);
  if (origins.length) followed = mean(origins);
  const follow = element("follow").checked;
  view.draw({
    centre: follow ? followed : whole.centre,
    radius: (follow ? 1.4 * bodyRadius : whole.radius) + margin,
    floor: whole.floor - margin,
    metric: Boolean(scene.position),
    segments,
    points,
  });
  // Calendar stamps are unreadable as seconds, so those count from the start.
  const start = Math.abs(scene.start) < 1e6 ? scene.start : 0;
  element("scrub").value = now;
  element("clock").textContent = `${(start + now).toFixed(2)} / ${(start + duration).toFixed(2)} s`;
}

function pause() {
  cancelAnimationFrame(playing);
  playing = null;
  element("play").textContent = "Play";
}

function play() {
  if (now >= duration) now = 0;
  let before;
  const advance = (stamp) => {
    // A hidden tab gets no frames, and resumes where it was.
    const elapsed = Math.min((stamp - (before ?? stamp)) / 1000, 0.5);
    before = stamp;
    show(now + elapsed * element("speed").value);
    if (now < duration) playing = requestAnimationFrame(advance);
    else pause();
  };
  playing = requestAnimationFrame(advance);
  element("play").textContent = "Pause";
}

element("play").onclick = () => (playing === null ? play() : pause());
element("scrub").max = duration;
element("scrub").oninput = (event) => {
  pause();
  show(Number(event.target.value));
};
element("follow").onchange = () => show(now);
document.onkeydown = (event) => {
  if (event.key !== " " || event.target.matches("button, select, [type=checkbox]")) return;
  event.preventDefault();
  element("play").click();
};
element("follow").checked = bodyRadius > 0 && whole.radius > 2.5 * (bodyRadius + margin);
element("labels").checked = count <= 8;
element("note").textContent = scene.note;
document.querySelectorAll(".replay").forEach((control) => (control.hidden = false));
show(0);
