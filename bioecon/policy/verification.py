"""The check of a policy function by simulation: following it must earn the value that it claims.

The same runs give the risk of collapse, and the long-run distribution of the stock.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.optimum.bellman.solver import Bellman
from bioecon.policy.measures import PERCENTILES

RUNS = 2000  # that are simulated, if there are shocks
# With no horizon, a run lasts until the discount weight falls to LAST_WEIGHT, within two bounds.
LAST_WEIGHT = 1e-3
WATCHED_YEARS = 100  # the least, which are also those that are watched for a collapse
MOST_YEARS = 500
# What the runs earn may differ from the value by the sum of these two.
SAMPLING_ALLOWANCE = 4  # standard errors of their mean
GRID_ALLOWANCE = 10  # times the relative error of the grid


@dataclass(frozen=True)
class PolicySimulation:
    """The result of simulating a policy from the initial state."""

    value: float  # as Bellman's equation gives it
    earned: float  # the mean present value of the runs
    error: float  # the standard error of that mean
    agrees: bool  # whether the two are as close as their errors allow
    years: int  # that were watched for a collapse
    lowest: np.ndarray  # each run's least abundance in those years
    breached: float  # the share of years in which a constraint could not be kept
    late: pd.DataFrame  # the abundance, states and controls in the last fifth of the years

    @property
    def distribution(self) -> pd.DataFrame:
        """The mean and percentiles of each quantity in the late years, with a row for each."""
        levels = {f"p{level:g}": self.late.quantile(level / 100) for level in PERCENTILES}
        table = pd.DataFrame({"mean": self.late.mean(), **levels})
        return table.rename_axis("quantity").reset_index()


def follow_policy(bellman: Bellman, seed: int) -> PolicySimulation:
    """Simulate the policy from the initial state, and compare what it earns with its value."""
    feedback = bellman.feedback
    stage = feedback.stage
    model = stage.model
    runs = RUNS if stage.is_random else 1
    periods = stage.horizon or stage.time.span(LAST_WEIGHT, WATCHED_YEARS, MOST_YEARS)
    start = stage.start[:, None]
    paths = feedback.paths(np.repeat(start, runs, axis=1), periods, seed)

    earned = feedback.earned(paths)
    (value,) = feedback.decision(start).value
    mean = earned.mean()
    standard_error = earned.std() / math.sqrt(runs)
    # Gains and losses may cancel, so the grid's error is relative to their gross size.
    gross_value = stage.time.weights(periods) @ np.abs(paths.payoff).mean(axis=1)
    relative_error = max(bellman.aim, bellman.value_error)
    grid_error = GRID_ALLOWANCE * relative_error * max(abs(mean), gross_value)
    allowed = SAMPLING_ALLOWANCE * standard_error + grid_error

    series = dict(zip(model.equations.state_names, paths.states[:, :-1]))
    series |= dict(zip(model.equations.control_names, paths.controls))
    abundance = model.abundance_at(series) + 0 * paths.payoff  # as [period, run]
    series = {"abundance": abundance} | series
    late_periods = max(periods // 5, 1)
    late = pd.DataFrame({name: values[-late_periods:].ravel() for name, values in series.items()})

    watched = stage.horizon or stage.time.periods(WATCHED_YEARS)
    watched_states = dict(zip(stage.names, paths.states[:, 1 : watched + 1]))
    watched_abundance = model.abundance_at(watched_states) + np.zeros((watched, runs))
    return PolicySimulation(
        value=value,
        earned=mean,
        error=standard_error,
        agrees=bool(abs(mean - value) <= allowed),
        years=stage.time.whole_years(watched),
        lowest=watched_abundance.min(axis=0),
        breached=float((paths.breach > 0).mean()),
        late=late,
    )
