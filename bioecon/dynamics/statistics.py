"""Summaries of a replayed history: the usual ones, and a problem's own `[statistics]`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.tape import tape_of
from bioecon.dynamics.replay import Replay
from bioecon.errors import InputError, located
from bioecon.model.expression import Scope, parse
from bioecon.model.variables import YEAR, T, internal


def _trend(years: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The least-squares slope of the logarithm."""
    centred = years - years.mean()
    return centred @ np.log(sizes) / (centred @ centred)


# Each takes years, and sizes as [year, run].
REDUCTIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "trend": _trend,
    "mean": lambda _, sizes: sizes.mean(axis=0),
    "lowest": lambda _, sizes: sizes.min(axis=0),
    "year_of_lowest": lambda years, sizes: years[sizes.argmin(axis=0)].astype(float),
}


class Statistics:
    """Statistics may use parameters, `N[1900]`, and reductions like `trend(N, 1968, 1988)`.

    Any part that needs years outside the history is NaN.
    """

    def __init__(self, replay: Replay) -> None:
        self.replay = replay
        model = replay.model
        self._parts: dict[str, tuple[str, sp.Expr, int, int]] = {}
        inner = model.scope()
        functions = {name: partial(self._part, name) for name in REDUCTIONS}
        scope = Scope(
            inner.name,
            lambda name, year: self._part("mean", [inner.name(name), year, year]),
            functions,
            inner.indexing,
            inner.whole,
        )
        self.expressions = {}
        for name, text in model.spec.statistics.items():
            with located(f"{model.name}: statistics.{name}"):
                self.expressions[name] = parse(text, scope)
                model.equations.names.restrict(
                    self.expressions[name], {*model.equations.names.constants, *self._parts}
                )

    def _part(self, reduction: str, arguments: list[sp.Expr]) -> sp.Expr:
        model = self.replay.model
        if len(arguments) != 3:
            raise InputError(f"write it like {reduction}(N, 1968, 1988).")
        first, last = (
            round(model.constant(a.subs({T: 0, YEAR: model.start}))) for a in arguments[1:]
        )
        symbol = internal(f"part {len(self._parts)}")
        self._parts[symbol.name] = (reduction, arguments[0], first, last)
        if arguments[0] not in self.replay.series:
            self.replay.series.append(arguments[0])
        return symbol

    def __call__(self, batch: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """`nadir`, `nadir_year`, `final`, `failed` and the problem's own, for each run."""
        years = self.replay.years
        model = self.replay.model
        spans = {
            name: np.arange(first, last + 1)
            for name, (_, _, first, last) in self._parts.items()
            if years[0] <= first <= last <= years[-1]
        }
        kept = np.unique(np.concatenate([years[-1:], *spans.values()]))
        runs = self.replay.run(batch, kept - years[0])
        dead = runs.failed <= years[-1]
        records = np.where(kept[:, None] < runs.failed, runs.records, 0.0)
        parts: dict[str, Any] = dict.fromkeys(self._parts, np.nan)
        with np.errstate(all="ignore"):
            for name, span in spans.items():
                reduction, quantity, _, _ = self._parts[name]
                parts[name] = REDUCTIONS[reduction](
                    span, records[self.replay.series.index(quantity), np.searchsorted(kept, span)]
                )
        own = tape_of(*self.expressions.values()).stacked(
            model.values(batch).plus(parts), dead.shape
        )
        return {
            "nadir": np.where(dead, 0.0, runs.nadir),
            "nadir_year": np.where(dead, runs.failed, runs.nadir_year),
            "final": records[0, -1],
            **dict(zip(self.expressions, own)),
            "@failed": runs.failed,
            "@undefined": runs.undefined,
        }
