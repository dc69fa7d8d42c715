// The posterior predictive check of the observation that is nearest to a point.

function nearest(positions, y, x, spherical) {
  const radians = Math.PI / 180;
  let best = 0, least = Infinity;
  for (let i = 0; i < positions.length; i += 2) {
    const along = positions[i] - x, across = positions[i + 1] - y;
    const distance = spherical
      ? Math.sin((across * radians) / 2) ** 2 +
        Math.cos(y * radians) * Math.cos(positions[i + 1] * radians) * Math.sin((along * radians) / 2) ** 2
      : along ** 2 + across ** 2;
    if (distance < least) [best, least] = [i / 2, distance];
  }
  return best;
}

function describe(y, x, spherical) {
  if (Number.isNaN(x + y)) return "no position";
  if (!spherical) return `${byId("check-y").parentNode.hidden ? "" : `y = ${show(y, 4)}, `}x = ${show(x, 4)}`;
  return `${Math.abs(y).toFixed(1)}° ${y < 0 ? "S" : "N"}, ${Math.abs(x).toFixed(1)}° ${x < 0 ? "W" : "E"}`;
}

function drawCheck(data) {
  const { draws, steps, groups } = data.check;
  const field = data.fields.find((one) => one.key === byId("check-field").value);
  const group = groups[field.key], positions = array(group.positions);
  const row = nearest(positions, Number(byId("check-y").value), Number(byId("check-x").value), data.spherical);
  const [value, error, level] = [group.value, group.error, group.level].map((column) => array(column)[row]);
  const codes = array([group.offsets[0] + row * draws, draws], Int8Array);
  const offsets = Array.from(codes, (code) => Math.sinh(code / steps));
  const low = Math.min(0, ...offsets) - 4, high = Math.max(0, ...offsets) + 4;
  const grid = Float64Array.from({ length: 400 }, (_, i) => low + ((high - low) * i) / 399);
  const density = grid.map((z) =>
    offsets.reduce((sum, offset) => sum + Math.exp(-((z - offset) ** 2) / 2), 0) / (draws * error * Math.sqrt(2 * Math.PI)));
  const place = describe(positions[2 * row + 1], positions[2 * row], data.spherical);
  const chart = {
    title: `At ${place}${Number.isNaN(level) ? "" : `, ${show(level, 4)} hPa`}`,
    x_label: field.name + (field.units ? ` (${field.units})` : ""),
    y_label: "probability density",
    series: [
      { label: "draws plus noise", x: grid.map((z) => value + z * error), y: density, colour: "#0072b2", style: "line" },
      { label: `observation, ${show(value, 6)}`, x: Float64Array.of(value), y: Float64Array.of(NaN), colour: "#222222", style: "rule" },
    ],
  };
  byId("check").replaceChildren(drawChart(chart), drawChart(data.pit));
}

// Returns a function that moves the check to a field, if it is observed, and perhaps to a point.
function setUpCheck(data) {
  if (!data.check) return () => {};
  const checked = data.fields.filter((field) => Object.hasOwn(data.check.groups, field.key));
  byId("check-field").append(...checked.map((field) => new Option(field.title, field.key)));
  [byId("check-y").value, byId("check-x").value] = data.point;
  for (const id of ["check-field", "check-y", "check-x"]) byId(id).oninput = () => drawCheck(data);
  return (field, ...point) => {
    if (checked.includes(field)) byId("check-field").value = field.key;
    if (point.length) [byId("check-y").value, byId("check-x").value] = point.map((part) => part.toFixed(1));
    drawCheck(data);
  };
}
