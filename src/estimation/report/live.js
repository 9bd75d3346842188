// Asks the server for the newest orientations, again and again.

const box = { faces: sensorFaces(1), bone: [0, 0, 0], axes: 1 };
const rods = scene.bones.map((bone) =>
  length(bone) ? { faces: boneFaces(unit(bone), 0.06, 0), bone: unit(bone), axes: 0 } : box);

function show(quats) {
  const segments = quats.map((quat, i) => ({
    name: scene.names[i],
    quat: unit(quat.map((part) => part ?? NaN)),
    position: sideBySide(i, quats.length, 1),
    ...(rods[i] ?? box),
  }));
  const radius = 1.1 + (SPACING * Math.max(quats.length - 1, 0)) / 2;
  view.draw({ centre: [0, 0, 0], radius, floor: -1.1, metric: false, segments, points: [] });
}

async function poll(shown) {
  let text;
  try {
    text = await (await fetch("state")).text();
  } catch {
    element("note").textContent = "The stream has ended";
    setTimeout(poll, 2000, shown);
    return;
  }
  const state = JSON.parse(text);
  element("note").textContent = state ? "Live" : "Waiting for samples";
  if (text !== shown) {
    element("clock").textContent = Number.isFinite(state?.t) ? `${state.t.toFixed(2)} s` : "";
    show(state?.quat ?? []);
  }
  requestAnimationFrame(() => setTimeout(poll, 15, text));
}

element("labels").checked = true;
poll();
