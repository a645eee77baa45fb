"""The result of `quota`: the largest constant catch that keeps the stock above a level."""

from dataclasses import dataclass

import pandas as pd

from bioecon.model.model import Model
from bioecon.policy.quota import SafeQuota, goal
from bioecon.results.result import Answer, Caution, Figure, Result
from bioecon.results.wording import from_year, rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Quota(Result):
    """The largest constant catch that keeps the stock above a level, from `Problem.quota`.

    `table` has one row. It gives the `quota` with its Monte Carlo `quota_error`, and the
    `probability` that the stock stays at or above the `level` in each year of the `horizon`. It
    also has the numbers of `replicates` that were run and that `failed`.

    `details["curve"]` gives the quota at other probabilities.
    """

    def _draw(self) -> Figure:
        from bioecon.results.plots import policy as plots

        return plots.quota(self.title, self._table.iloc[0], self._details["curve"])


def quota(model: Model, safe: SafeQuota) -> Quota:
    """Return the largest safe quota as a result. It has fewer figures if it is from a sample."""
    row = safe.row
    if row["replicates"]:
        digits = 3
        certainty = f"probability {safe.probability:g} (seed {safe.seed})"
    else:
        digits = 4
        certainty = "nothing uncertain"
    size = f"{rounded(row['quota'], digits)} {model.equations.unit('harvest')}".rstrip()
    aim = goal(row["level"], row["horizon"])
    return Quota(
        title=f"{model.title}: largest safe quota{from_year(model.first_year)}",
        _table=pd.DataFrame([row]),
        notes=(
            Answer(f"A total harvest of {size} a year {aim}, with {certainty}."),
            *map(Caution, safe.doubts),
        ),
        _details={"curve": safe.curve},
    )
