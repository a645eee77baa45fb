"""The work behind the `simulate` command: the stock under its recorded catches, or left alone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from bioecon.dynamics.simulate import trajectories
from bioecon.errors import InputError
from bioecon.model.expression import Text
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.optimum.request import horizon_periods, output_step
from bioecon.tables.text import log


class Simulated(NamedTuple):
    """One run of the model, or one for each case of a grid."""

    table: pd.DataFrame  # a row for each year of each run
    summary: pd.DataFrame  # a row for each run
    years_cut: Sequence[int]  # in which the last run could not supply the recorded catch
    is_grid: bool  # whether any parameter was varied
    horizon: int | None  # the periods for which the stock was left alone; None for a history


def simulate(
    model: Model,
    vary: Mapping[str, Numbers] | None = None,
    horizon: int | None = None,
    step: Text | None = None,
) -> Simulated:
    """Replay the recorded catches. With a `horizon`, or no controls, leave the stock alone."""
    if horizon is not None or not model.equations.controls:
        periods = horizon_periods(model, horizon)
        years_per_row = output_step(model, step, periods)
        table, summary, years_cut = trajectories(model, vary, periods, years_per_row)
        return Simulated(table, summary, years_cut, bool(vary), periods)
    if step is not None:
        raise InputError("a history is given by whole years. Drop `step`, or give a `horizon`.")
    if model.history is None:
        raise model.no_catches(", or a `horizon` to run without any")
    if model.elapsed and model.fixed & set(model.equations.state_names):
        log.info(
            "The stock that was set is that of %d. A history starts before it.", model.first_year
        )
    table, summary, years_cut = trajectories(model, vary)
    return Simulated(table, summary, years_cut, bool(vary), None)
