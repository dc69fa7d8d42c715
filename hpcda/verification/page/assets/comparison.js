// The controls of a comparison's page.

loadData().then((data) => {
  const rows = document.querySelectorAll("tr[data-label]");
  const draw = (chart) => drawChart(chart, rows.length <= 8); // with more, the table is the legend

  function highlight(label) {
    for (const line of document.querySelectorAll("g[data-label]")) {
      line.classList.toggle("dim", label !== null && line.dataset.label !== label);
    }
  }
  for (const row of rows) {
    row.onmouseenter = row.onfocus = () => highlight(row.dataset.label);
    // A row that was clicked stays picked, since its lines may be a scroll away.
    row.onmouseleave = () => highlight(document.activeElement.dataset.label ?? null);
    row.onblur = () => highlight(null);
  }

  byId("health").append(...data.health.map(draw));
  fieldPicker(data.fields, (field) => {
    byId("scores-title").textContent = `Scores of ${field.title}`;
    byId("scores").replaceChildren(...field.charts.map(draw));
  })(data.first);
  document.body.dataset.ready = "true";
});
