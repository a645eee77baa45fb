"""This module lays out the values that are known before a run, for each of its periods.

They are `t`, `year`, the series, and the controls of the years that have been recorded.
"""

import numpy as np

from bioecon.compile.tape import evaluate
from bioecon.errors import InputError
from bioecon.model.contents import ProblemFile
from bioecon.model.names import Names
from bioecon.model.records import History, column_symbol
from bioecon.model.values import Values
from bioecon.numerics import tolerances


def inputs_at(
    file: ProblemFile, first_year: int, elapsed: int, times: np.ndarray, needed: int | None
) -> dict[str, np.ndarray]:
    """Return `t`, `year` and each of the file's series at `times`, in years from `first_year`.

    `elapsed` is the value of `t` in `first_year`. A series holds its value through a calendar year.
    It must cover the first `needed` times, or by default all, unless its `after` extends it.
    """
    inputs = {"t": elapsed + times, "year": first_year + times}
    years = first_year + np.floor(times + tolerances.MOMENT).astype(int)
    last_needed = years[(needed or len(times)) - 1]
    for name, series in file.series.items():
        covers = f"{file.name}: series.{name} covers {series.index[0]}-{series.index[-1]}"
        after = file.spec.series[name].after
        rows = years - series.index[0]
        if years[0] < series.index[0]:
            raise InputError(
                f"{covers}, but the run starts in {years[0]}. Set `start`, or add years."
            )
        if last_needed > series.index[-1] and after == "refuse":
            raise InputError(
                f"{covers}, but the run goes on to {last_needed}. Shorten `horizon`, or add "
                'after = "hold" to repeat the last value.'
            )
        inputs[name] = series.to_numpy().take(rows, mode="wrap" if after == "repeat" else "clip")
    return inputs


def recorded_controls(
    history: History, years: np.ndarray, inputs: dict[str, np.ndarray], names: Names, values: Values
) -> dict[str, np.ndarray]:
    """Return each control of the `history` in each of `years`, for which `inputs` are given.

    A year outside the record takes its nearest row.
    """
    rows = np.clip(years - history.data.index[0], 0, len(history.data) - 1)
    yearly = dict(inputs)
    for name, column in history.data.items():
        yearly[column_symbol(name).name] = column.to_numpy()[rows]
    return {
        name: evaluate(expression, values.plus(yearly)) + np.zeros(len(years))
        for name, expression in history.expressions(names).items()
    }
