"""Charts with a line for each of several campaigns."""

from collections.abc import Mapping

from hpcda.verification.clock import Clock
from hpcda.verification.findings import Findings
from hpcda.verification.plots.chart import Chart, Series, level, line
from hpcda.verification.results import Field

Campaigns = Mapping[str, Findings]
Colours = Mapping[str, str]


def compared_charts(campaigns: Campaigns, colours: Colours, field: Field) -> list[Chart]:
    """Those that have any line, the most telling first."""
    clock = _clock(campaigns)

    def scores(name: str) -> list[Series]:
        return [
            line(label, one.results.days * clock.per_day, values, colours[label])
            for label, one in campaigns.items()
            if field in one.results.fields
            for values in [one.scores.variables[name].values[0, one.results.fields.index(field)]]
        ]

    def departures(group: str, column: str) -> list[Series]:
        series = []
        for label, one in campaigns.items():
            table = one.departures.table
            rows = table[(table["field"] == field.key) & (table["group"] == group)]
            times = one.results.days[rows["cycle"] - 1] * clock.per_day
            series.append(line(label, times, rows[column], colours[label]))
        return series

    units = field.with_units
    charts = [
        Chart("RMSE of the mean", clock.label, units("RMSE"), scores("rmse")),
        Chart("Fair CRPS", clock.label, units("CRPS"), scores("crps")),
        Chart(
            "Spread over skill",
            clock.label,
            "spread / RMSE",
            [*scores("spread_skill"), level("", 1)],
        ),
        Chart(
            "Withheld observations minus the analysis",
            clock.label,
            units("withheld − analysis"),
            departures("withheld", "analysis_rmse"),
        ),
        Chart(
            "Used observations minus the forecast",
            clock.label,
            units("used − forecast"),
            departures("used", "forecast_rmse"),
        ),
        Chart("Spread", clock.label, units("spread"), scores("spread")),
    ]
    return [chart for chart in charts if chart]


def compared_health(campaigns: Campaigns, colours: Colours) -> list[Chart]:
    clock = _clock(campaigns)
    health = {
        label: one.health.assign(added=100 * (one.health["inflation"] - 1))
        for label, one in campaigns.items()
    }

    def lines(name: str, log: bool = False) -> list[Series]:
        return [
            line(
                label,
                one.results.days * clock.per_day,
                health[label][name],
                colours[label],
                log=log,
            )
            for label, one in campaigns.items()
        ]

    charts = [
        Chart("Tempering", clock.label, "exponent α", lines("alpha", log=True), log_y=True),
        Chart("Effective size", clock.label, "N_eff", lines("n_eff")),
        Chart("Distinct ancestors", clock.label, "particles", lines("ancestors")),
        Chart("Inflation", clock.label, "added spread (%)", lines("added")),
    ]
    return [chart for chart in charts if chart]


def _clock(campaigns: Campaigns) -> Clock:
    return next(iter(campaigns.values())).results.clock
