"""The values that are known before a run: time, the series and the recorded controls."""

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
    found = {"t": elapsed + times, "year": first_year + times}
    years = first_year + np.floor(times + tolerances.MOMENT).astype(int)
    last = years[(needed or len(times)) - 1]
    for name, series in file.series.items():
        covers = f"{file.name}: series.{name} covers {series.index[0]}-{series.index[-1]}"
        after = file.spec.series[name].after
        rows = years - series.index[0]
        if years[0] < series.index[0]:
            raise InputError(
                f"{covers}, but the run starts in {years[0]}. Set `start`, or add years."
            )
        if last > series.index[-1] and after == "refuse":
            raise InputError(
                f"{covers}, but the run goes on to {last}. Shorten `horizon`, or add after = "
                '"hold" to repeat the last value.'
            )
        found[name] = series.to_numpy().take(rows, mode="wrap" if after == "repeat" else "clip")
    return found


def recorded_controls(
    history: History, years: np.ndarray, inputs: dict[str, np.ndarray], names: Names, values: Values
) -> dict[str, np.ndarray]:
    rows = np.clip(years - history.data.index[0], 0, len(history.data) - 1)
    known = dict(inputs)
    for name, column in history.data.items():
        known[column_symbol(name).name] = column.to_numpy()[rows]
    return {
        name: evaluate(expression, values.plus(known)) + np.zeros(len(years))
        for name, expression in history.expressions(names).items()
    }
