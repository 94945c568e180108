"""An allocation as its user gets it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pandas as pd

from epifit.projection import results
from epifit.rounding import percent

OPTIMISED = "optimised"
# Each way of splitting the stock, as the tables name it and as a reader is told.
STRATEGIES = {
    OPTIMISED: "optimised",
    "population": "by population",
    "recent_cases": "by recent cases",
    "one_dose": "one dose each",
    "two_doses": "two doses each",
}
# A mean counts as above 0 if it is this many Monte Carlo errors above it.
CLEAR = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(results.Projection):
    """The split of a stock of vaccine, and what it achieves in draws that had no part in choosing it.

    A benefit is the infections or deaths averted, or the rise in the chance of an interruption.

    Attributes
    ----------
    objective : str
        "infections", "deaths" or "interruption".
    description : str
        The stock, the campaign and the objective, in words.
    caveats : tuple of str
        The assumptions, such as a perfect vaccine, that make the benefit a best case.
    baseline : float
        The mean infections or deaths without the campaign, or the chance of an interruption without it.
    table : DataFrame
        The `doses` for each `region` and `age`. `age` is empty in a fit without age groups.
    splits : DataFrame
        Each strategy's doses, second doses and coverage in each region, and in each `age` if there are any.
    scores : DataFrame
        The mean and the quantiles of each strategy's benefit. The `advantage` is the optimised split's
        benefit less this one's, and `p_better` and `p_worse` are the chances that it is above and below 0.
    curve : DataFrame
        The benefit of other stocks, each with its own best split. `achieved` is what a target refers to.
    information : DataFrame
        The expected `gain` in benefit from learning each input exactly before choosing the split.
    target, least_stock : float or None
        The least stock is None if there is no target, or if no stock that the campaign can give reaches it.
    """

    objective: str
    description: str
    caveats: tuple[str, ...]
    baseline: float
    table: pd.DataFrame
    splits: pd.DataFrame
    scores: pd.DataFrame
    curve: pd.DataFrame
    information: pd.DataFrame
    target: float | None
    least_stock: float | None

    @property
    def _is_chance(self) -> bool:
        return self.objective == "interruption"

    @property
    def _benefit(self) -> str:
        """What the benefit is called, with its unit."""
        return "Rise in the chance, in percentage points" if self._is_chance else f"{self.objective} averted"

    def _figure(self, benefit: float) -> str:
        """Return a benefit for a reader, to three digits at most."""
        return results.figure(float(f"{benefit * (100 if self._is_chance else 1):.3g}"))

    def _paragraph(self) -> str:
        """Return the campaign and the findings, as the terminal and the report give them."""
        return " ".join([self.description, *self._sentences()])

    def _sentences(self) -> list[str]:
        """Return the findings in words."""
        own, *others = self.scores.itertuples()
        if self._is_chance:
            before, after = (percent(chance) for chance in (self.baseline, self.baseline + own.mean))
            found = [
                f"The chance of an interruption is {after} with this split, and {before} with no campaign."
            ]
        else:
            found = [
                f"On average this split averts {self._figure(own.mean)} of the {self._figure(self.baseline)} "
                f"{self.objective} that are expected with no campaign."
            ]
        unclear = [
            STRATEGIES[one.strategy] for one in others if not one.advantage > CLEAR * one.advantage_mcse
        ]
        if unclear:
            found.append(f"It is not clearly better than these strategies: {'; '.join(unclear)}.")
        return [*found, *self._on_target(), *self.caveats]

    def _on_target(self) -> list[str]:
        if self.target is None:
            return []
        goal = f"averts {percent(self.target)} of the expected {self.objective}"
        if self._is_chance:
            goal = f"gives a {percent(self.target)} chance of an interruption"
        if self.least_stock is not None:
            return [f"The smallest stock that {goal} is about {float(f'{self.least_stock:.2g}'):,.0f} doses."]
        return [
            f"No stock that this campaign can give {goal}. The largest, {self.curve['doses'].max():,.0f} "
            f"doses, reaches {percent(self.curve['achieved'].iloc[-1])}."
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables for a reader, by their headings. Every cell is text."""

        def with_interval(table: pd.DataFrame, middle: str = "mean", prefix: str = "") -> list[str]:
            rows = table[[middle, f"{prefix}q025", f"{prefix}q975"]].map(self._figure).to_numpy()
            return [f"{mean} ({low} to {high})" for mean, low, high in rows]

        def others(cells: list[str]) -> list[str]:
            return ["", *cells[1:]]

        scores, benefit = self.scores, self._benefit.capitalize()
        compared = {"Strategy": scores["strategy"].map(STRATEGIES), benefit: with_interval(scores)}
        if len(scores) > 1:
            compared["The optimised split's advantage"] = others(
                with_interval(scores, "advantage", "advantage_")
            )
            compared["Chance that it is better"] = others(list(map(percent, scores["p_better"])))
            compared["Worse"] = others(list(map(percent, scores["p_worse"])))
        # The search for a target tries stocks that are nearly the same. The largest of each group is shown.
        doses = self.curve["doses"]
        stocks = self.curve[
            (doses > 0) & ~(doses.shift(-1) < 1.05 * doses) | (doses == self.table["doses"].sum())
        ]
        tables = {
            "Doses": self._doses_shown(),
            "Benefit: mean (95% interval)": pd.DataFrame(compared),
            "Other stocks: mean (95% interval)": pd.DataFrame(
                {"Doses": stocks["doses"].map(_whole), benefit: with_interval(stocks)}
            ),
        }
        worth = self.information[self.information["gain"] > CLEAR * self.information["mcse"]].head(5)
        if len(worth):
            tables["What is most worth learning first"] = pd.DataFrame(
                {
                    "Input": worth["input"],
                    "Region": worth["region"].replace("", "all"),
                    "Further benefit": worth["gain"].map(self._figure),
                    "Monte Carlo error": worth["mcse"].map(self._figure),
                }
            )
        return tables

    def _doses_shown(self) -> pd.DataFrame:
        by_strategy = dict(list(self.splits.groupby("strategy", sort=False)))
        own = by_strategy.pop(OPTIMISED)

        def cells(table: pd.DataFrame, column: str, text: Callable[[float], str] = _whole) -> list[str]:
            return list(map(text, table[column]))

        columns = {"Region": own["region"].replace("", "all").tolist()}
        if "age" in own:
            columns = (columns if own["region"].any() else {}) | {"Age": own["age"].tolist()}
        columns["Optimised"] = cells(own, "doses")
        if own["second_doses"].any():
            columns["of which second doses"] = cells(own, "second_doses")
        columns["Coverage"] = cells(own, "coverage", percent)
        return pd.DataFrame(
            columns
            | {STRATEGIES[name].capitalize(): cells(one, "doses") for name, one in by_strategy.items()}
        )

    def _shown(self) -> Mapping[str, pd.DataFrame | str]:
        return {"Allocation": self._paragraph(), **self._tables()}


def _whole(doses: float) -> str:
    return f"{doses:,.0f}"
