"""Parameter values by name, with those defined by a root solved when first asked for."""

import warnings
from collections import ChainMap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from bioecon.compile.tape import tape_of
from bioecon.errors import InputError
from bioecon.model.equations import Root


class Values(dict[str, Any]):
    """Each value is a number, or an array with an entry for each run of a batch."""

    def __init__(self, values: Mapping[str, Any], roots: Mapping[str, Root]) -> None:
        super().__init__(values)
        self.roots = roots

    def __missing__(self, name: str) -> Any:
        root = self.roots[name]
        given = [self[other] for other in tape_of(root.equation).inputs if other != name]
        if any(np.ndim(value) for value in given):
            columns = np.array(np.broadcast_arrays(*given), dtype=float)
            distinct, back = np.unique(columns.reshape(len(given), -1), axis=1, return_inverse=True)
            solved = (
                _solve(root, *distinct)
                if distinct.shape[1] > 1
                else np.array([_solve_one(root, *distinct[:, 0])])
            )
            self[name] = solved[back].reshape(columns.shape[1:])
        else:
            self[name] = _solve_one(root, *map(float, given))
            if np.isnan(self[name]):
                low, high = root.between
                raise InputError(
                    f"no value of {name} from {low:g} to {high:g} solves its equation with these "
                    "parameters. Check them, or widen the root's `between`."
                )
        return self[name]

    def settled(self, batch: Mapping[str, Any], free: Iterable[str]) -> dict[str, Any]:
        """`batch`, plus the roots that vary with it but not with `free`, to be solved only once."""
        unsettled, found = set(free), dict(batch)
        for name, root in self.roots.items():
            inputs = set(tape_of(root.equation).inputs)
            if inputs & unsettled:
                unsettled.add(name)
            elif inputs & found.keys():
                found[name] = self[name]
        return found

    def plus(self, extra: Mapping[str, Any]) -> Mapping[str, Any]:
        return ChainMap(dict(extra), self)


def _solve(root: Root, *given: Any) -> np.ndarray:
    """The lowest root in the interval, for each entry of `given`; NaN where there is none.

    A scan brackets it. The secant method is then ten times quicker than a bracketing one, which
    takes over only where the secant strays.
    """
    from scipy.optimize import newton
    from scipy.optimize.elementwise import find_root

    tape = tape_of(root.equation)
    others = [name for name in tape.inputs if name != root.name]

    def equation(x: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        return tape({root.name: x, **dict(zip(others, rest))})[0]

    scan = root.between[0] + np.ptp(root.between) * np.linspace(0, 1, 33) ** 3
    signs = np.sign(equation(scan[:, None], *given))
    crosses = signs[:-1] * signs[1:] <= 0
    low, high = scan[crosses.argmax(axis=0)], scan[crosses.argmax(axis=0) + 1]
    found = np.full(len(low), np.nan)
    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(RuntimeError):
        warnings.simplefilter("ignore", RuntimeWarning)
        if len(low) > 1:
            x, converged, _ = newton(
                equation,
                (low + high) / 2,
                args=given,
                tol=1e-13 * np.abs(high).min() + 1e-300,
                maxiter=12,
                full_output=True,
            )
            found = np.where(converged & (low <= x) & (x <= high), x, np.nan)
    lost = np.isnan(found) & crosses.any(axis=0)
    if lost.any():
        with np.errstate(all="ignore"):
            outcome = find_root(
                equation,
                (low[lost], high[lost]),
                args=tuple(np.broadcast_to(g, low.shape)[lost] for g in given),
            )
        found[lost] = np.where(outcome.success, outcome.x, np.nan)
    return found


@lru_cache(maxsize=4096)
def _solve_one(root: Root, *given: float) -> float:
    return float(_solve(root, *given)[0])
