"""Summaries of a replayed history: its lowest and final stock, and the file's `[statistics]`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.tape import tape_of
from bioecon.dynamics.replay import Replay
from bioecon.errors import InputError, located
from bioecon.model.expression import Scope, parse
from bioecon.model.variables import YEAR, T, internal


def _trend(years: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the least-squares slope of log size against the year, for each run."""
    centred = years - years.mean()
    return centred @ np.log(sizes) / (centred @ centred)


# Each takes the years and the sizes as [year, run], and gives a number for each run.
REDUCTIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "trend": _trend,
    "mean": lambda _, sizes: sizes.mean(axis=0),
    "lowest": lambda _, sizes: sizes.min(axis=0),
    "year_of_lowest": lambda years, sizes: years[sizes.argmin(axis=0)].astype(float),
}


class _Part(NamedTuple):
    """One use of a reduction within a statistic, like `trend(N, 1968, 1988)`."""

    reduction: str  # a key of REDUCTIONS
    quantity: sp.Expr
    first_year: int
    last_year: int


class Statistics:
    """The statistics of a replay, as a function of a batch of parameters.

    They may use parameters, `N[1900]`, and reductions like `trend(N, 1968, 1988)`. Any part that
    needs years outside the history is NaN.
    """

    def __init__(self, replay: Replay) -> None:
        """Parse the file's statistics, and have the replay record the quantities that they need."""
        self.replay = replay
        model = replay.model
        self._parts: dict[str, _Part] = {}  # by the name of the symbol that stands for each
        model_scope = model.scope()

        def in_year(name: str, year: sp.Expr) -> sp.Expr:
            return self._add_part("mean", [model_scope.name(name), year, year])

        scope = Scope(
            model_scope.name,
            in_year,
            {name: partial(self._add_part, name) for name in REDUCTIONS},
            model_scope.indexing,
            model_scope.whole,
        )
        self.expressions: dict[str, sp.Expr] = {}
        for name, text in model.spec.statistics.items():
            with located(f"{model.name}: statistics.{name}"):
                self.expressions[name] = parse(text, scope)
                allowed = {*model.equations.names.constants, *self._parts}
                model.equations.names.restrict(self.expressions[name], allowed)

    def _add_part(self, reduction: str, arguments: list[sp.Expr]) -> sp.Expr:
        """Register a reduction of (quantity, first year, last year), and return its symbol."""
        model = self.replay.model
        if len(arguments) != 3:
            raise InputError(f"write it like {reduction}(N, 1968, 1988).")
        quantity, first, last = arguments
        at_start = {T: 0, YEAR: model.start}
        first_year = round(model.constant(first.subs(at_start)))
        last_year = round(model.constant(last.subs(at_start)))
        symbol = internal(f"part {len(self._parts)}")
        self._parts[symbol.name] = _Part(reduction, quantity, first_year, last_year)
        if quantity not in self.replay.series:
            self.replay.series.append(quantity)
        return symbol

    def __call__(self, batch: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """Return `nadir`, `nadir_year`, `final` and the file's own statistics, for each run.

        Every quantity is zero from the year in which the stock fails. `@failed` is that year, and
        `@undefined` the first in which an equation had no value.
        """
        years = self.replay.years
        model = self.replay.model
        spans = {
            name: np.arange(part.first_year, part.last_year + 1)
            for name, part in self._parts.items()
            if years[0] <= part.first_year <= part.last_year <= years[-1]
        }
        kept_years = np.unique(np.concatenate([years[-1:], *spans.values()]))
        runs = self.replay.run(batch, kept_years - years[0])
        has_failed = runs.failed <= years[-1]
        records = np.where(kept_years[:, None] < runs.failed, runs.records, 0.0)

        part_values: dict[str, Any] = dict.fromkeys(self._parts, np.nan)
        with np.errstate(all="ignore"):
            for name, span in spans.items():
                part = self._parts[name]
                row = self.replay.series.index(part.quantity)
                sizes = records[row, np.searchsorted(kept_years, span)]
                part_values[name] = REDUCTIONS[part.reduction](span, sizes)
        tape = tape_of(*self.expressions.values())
        stated = tape.stacked(model.values(batch).plus(part_values), has_failed.shape)
        return {
            "nadir": np.where(has_failed, 0.0, runs.nadir),
            "nadir_year": np.where(has_failed, runs.failed, runs.nadir_year),
            "final": records[0, -1],
            **dict(zip(self.expressions, stated)),
            "@failed": runs.failed,
            "@undefined": runs.undefined,
        }
