"""Charts with a line for each of several campaigns."""

from collections.abc import Mapping

from hpcda.verification.findings import Findings
from hpcda.verification.plots.chart import DAYS, Chart, Series, level, line
from hpcda.verification.results import Field

Campaigns, Colours = Mapping[str, Findings], Mapping[str, str]


def compared_charts(campaigns: Campaigns, colours: Colours, field: Field) -> list[Chart]:
    """Those that have any line, the most telling first."""

    def scores(name: str) -> list[Series]:
        return [
            line(label, one.results.days, values, colours[label])
            for label, one in campaigns.items()
            if field in one.results.fields
            for values in [one.scores.variables[name].values[0, one.results.fields.index(field)]]
        ]

    def departures(group: str, column: str) -> list[Series]:
        series = []
        for label, one in campaigns.items():
            table = one.departures.table
            rows = table[(table["field"] == field.key) & (table["group"] == group)]
            days = one.results.days[rows["cycle"] - 1]
            series.append(line(label, days, rows[column], colours[label]))
        return series

    units = field.with_units
    charts = [
        Chart("RMSE of the mean", DAYS, units("RMSE"), scores("rmse")),
        Chart("Fair CRPS", DAYS, units("CRPS"), scores("crps")),
        Chart("Spread over skill", DAYS, "spread / RMSE", [*scores("spread_skill"), level("", 1)]),
        Chart(
            "Withheld observations minus the analysis",
            DAYS,
            units("withheld − analysis"),
            departures("withheld", "analysis_rmse"),
        ),
        Chart(
            "Used observations minus the forecast",
            DAYS,
            units("used − forecast"),
            departures("used", "forecast_rmse"),
        ),
        Chart("Spread", DAYS, units("spread"), scores("spread")),
    ]
    return [chart for chart in charts if chart]


def compared_health(campaigns: Campaigns, colours: Colours) -> list[Chart]:
    def lines(name: str, log: bool = False) -> list[Series]:
        return [
            line(label, one.results.days, one.health[name], colours[label], log=log)
            for label, one in campaigns.items()
        ]

    charts = [
        Chart("Tempering", DAYS, "exponent α", lines("alpha", log=True), log_y=True),
        Chart("Effective size", DAYS, "N_eff", lines("n_eff")),
        Chart("Distinct ancestors", DAYS, "particles", lines("ancestors")),
    ]
    return [chart for chart in charts if chart]
