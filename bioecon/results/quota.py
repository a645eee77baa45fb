"""The `quota` result."""

from dataclasses import dataclass

import pandas as pd

from bioecon.model.model import Model
from bioecon.policy.quota import SafeQuota, goal
from bioecon.results.result import Answer, Caution, Figure, Result
from bioecon.results.wording import from_year, rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Quota(Result):
    """One row. `details["curve"]` gives the quota at other probabilities."""

    def _draw(self) -> Figure:
        from bioecon.results.plots import policy as plots

        return plots.quota(self.title, self._table.iloc[0], self._details["curve"])


def quota(model: Model, safe: SafeQuota) -> Quota:
    """Put the largest safe quota into words."""
    row, curve, probability, seed, doubts = safe
    how = f"probability {probability:g} (seed {seed})" if row["replicates"] else "nothing uncertain"
    size = (
        rounded(row["quota"], 3 if row["replicates"] else 4)
        + f" {model.equations.unit('harvest')}".rstrip()
    )
    aim = goal(row["level"], row["horizon"])
    return Quota(
        title=f"{model.title}: largest safe quota{from_year(model.first_year)}",
        _table=pd.DataFrame([row]),
        notes=(
            Answer(f"A total harvest of {size} a year {aim}, with {how}."),
            *map(Caution, doubts),
        ),
        _details={"curve": curve},
    )
