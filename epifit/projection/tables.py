"""The study file's tables on forecasts and scenarios."""

from epifit.models.documents import Table


class ForecastTable(Table):
    horizon: int | None = None


class ScenarioTable(Table):
    name: str
