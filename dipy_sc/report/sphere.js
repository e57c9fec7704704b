"use strict";
const scheme = JSON.parse(document.getElementById("scheme").textContent);
const canvas = document.getElementById("sphere");
const pen = canvas.getContext("2d");
const centre = canvas.width / 2;
const radius = 0.86 * centre;
// Sides, and the angle of the first corner, of the polygon that stands for each marker.
const shapes = { o: [24, 0], s: [4, 0.785], "^": [3, -1.571], D: [4, 0], v: [3, 1.571], P: [5, -1.571] };
const view = { yaw: -2.1, pitch: 0.4 };

function checkbox(text, colour, checked) {
  const label = document.createElement("label");
  const box = Object.assign(document.createElement("input"), { type: "checkbox", checked, onchange: draw });
  box.style.accentColor = colour;
  label.append(box, " " + text);
  document.getElementById("choices").append(label);
  return box;
}

// Canvas x, canvas y, and depth towards the viewer.
function project([x, y, z]) {
  const right = x * Math.cos(view.yaw) - y * Math.sin(view.yaw);
  const away = x * Math.sin(view.yaw) + y * Math.cos(view.yaw);
  const up = z * Math.cos(view.pitch) + away * Math.sin(view.pitch);
  const depth = z * Math.sin(view.pitch) - away * Math.cos(view.pitch);
  return [centre + radius * right, centre - radius * up, depth];
}

function drawFrame() {
  pen.globalAlpha = 1;
  pen.strokeStyle = "#bbb";
  pen.fillStyle = "#555";
  pen.lineWidth = 2;
  pen.font = "28px sans-serif";
  pen.beginPath();
  pen.arc(centre, centre, radius, 0, 2 * Math.PI);
  [..."xyz"].forEach((name, axis) => {
    const [x, y] = project([0, 1, 2].map((k) => (k === axis ? 1.08 : 0)));
    pen.moveTo(centre, centre);
    pen.lineTo(x, y);
    pen.fillText(name, x + 6, y);
  });
  pen.stroke();
}

function drawMark({ at: [x, y, depth], shell, dropped }, size) {
  pen.globalAlpha = depth < 0 ? 0.15 : 1;
  pen.beginPath();
  if (dropped) {
    for (const slope of [0.6, -0.6]) {
      pen.moveTo(x - 0.6 * size, y - slope * size);
      pen.lineTo(x + 0.6 * size, y + slope * size);
    }
    pen.strokeStyle = "#888";
    pen.stroke();
    return;
  }
  const [sides, first] = shapes[shell.marker];
  for (let k = 0; k < sides; k++) {
    const angle = first + (2 * Math.PI * k) / sides;
    const reach = size * (1 + 1 / sides);
    pen.lineTo(x + reach * Math.cos(angle), y + reach * Math.sin(angle));
  }
  pen.fillStyle = shell.colour;
  pen.fill();
}

function draw() {
  const marks = [];
  for (const shell of scheme.shells.filter((_, k) => shown[k].checked)) {
    for (const [points, dropped] of [[shell.kept, false], [shell.dropped, true]]) {
      for (const sign of bothEnds.checked ? [1, -1] : [1]) {
        for (const point of points) marks.push({ at: project(point.map((c) => sign * c)), shell, dropped });
      }
    }
  }
  pen.clearRect(0, 0, canvas.width, canvas.height);
  drawFrame();
  const size = Math.min(12, Math.max(2.5, 170 / Math.sqrt(marks.length)));
  marks.sort((a, b) => a.at[2] - b.at[2]).forEach((mark) => drawMark(mark, size));
}

function turn(right, down) {
  view.yaw += right;
  view.pitch = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, view.pitch + down));
  draw();
}

const shown = scheme.shells.map((shell) => checkbox(shell.name, shell.colour, true));
const bothEnds = checkbox("both ends of each axis", "#555", scheme.antipodal);
let last = null;
canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  last = event;
};
canvas.onpointermove = (event) => {
  if (!last) return;
  turn((event.clientX - last.clientX) / 150, (event.clientY - last.clientY) / 150);
  last = event;
};
canvas.onpointerup = canvas.onpointercancel = () => (last = null);
canvas.onkeydown = (event) => {
  const step = { ArrowLeft: [-0.1, 0], ArrowRight: [0.1, 0], ArrowUp: [0, -0.1], ArrowDown: [0, 0.1] }[event.key];
  if (!step) return;
  event.preventDefault();
  turn(...step);
};
draw();
