"""What following a policy function leads to."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.optimum.bellman.solver import Bellman
from bioecon.policy.measures import PERCENTILES

RUNS, WATCHED, LONGEST = 2000, 100, 500  # years watched for a collapse, and simulated at most


@dataclass(frozen=True)
class Followed:
    """The policy simulated from the initial state."""

    value: float  # as Bellman's equation gives it
    earned: float  # on average
    error: float  # the standard error of that
    agrees: bool
    years: int  # watched
    lowest: np.ndarray  # each run's least abundance in those years
    breached: float  # the share of years in which a constraint could not be kept
    late: pd.DataFrame  # the abundance, states and controls in the last fifth of the years

    @property
    def distribution(self) -> pd.DataFrame:
        levels = {f"p{level:g}": self.late.quantile(level / 100) for level in PERCENTILES}
        table = pd.DataFrame({"mean": self.late.mean(), **levels})
        return table.rename_axis("quantity").reset_index()


def followed(found: Bellman, seed: int) -> Followed:
    feedback = found.feedback
    stage = found.feedback.stage
    model = stage.model
    runs = RUNS if stage.is_random else 1
    years = stage.horizon or stage.time.span(1e-3, WATCHED, LONGEST)
    paths = feedback.paths(np.repeat(stage.start[:, None], runs, axis=1), years, seed)
    earned = feedback.earned(paths)
    (value,) = feedback.decision(stage.start[:, None]).value
    error = earned.std() / math.sqrt(runs)
    size = stage.time.weights(years) @ np.abs(paths.payoff).mean(axis=1)
    allowed = 4 * error + 10 * max(found.aim, found.value_error) * max(abs(earned.mean()), size)
    series = dict(zip(model.equations.state_names, paths.states[:, :-1]))
    series |= dict(zip(model.equations.control_names, paths.controls))
    series = {"abundance": model.abundance_at(series) + 0 * paths.payoff} | series
    watched = stage.horizon or stage.time.periods(WATCHED)
    last = max(years // 5, 1)
    sizes = model.abundance_at(dict(zip(stage.names, paths.states[:, 1 : watched + 1])))
    return Followed(
        value, earned.mean(), error, bool(abs(earned.mean() - value) <= allowed),
        stage.time.whole_years(watched),
        (sizes + np.zeros((watched, runs))).min(axis=0), float((paths.breach > 0).mean()),
        pd.DataFrame({name: values[-last:].ravel() for name, values in series.items()}),
    )  # fmt: skip
