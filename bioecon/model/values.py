"""Parameter values by name, with those defined by a root solved when first asked for."""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from bioecon.errors import InputError
from bioecon.model.equations import Root
from bioecon.model.tape import tape_of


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
            self[name] = _solve(root, *distinct)[back].reshape(columns.shape[1:])
        else:
            self[name] = _solve_one(root, *map(float, given))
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
    """NaN where the equation does not change sign in its interval."""
    from scipy.optimize.elementwise import find_root

    tape = tape_of(root.equation)
    others = [name for name in tape.inputs if name != root.name]
    with np.errstate(all="ignore"):
        found = find_root(lambda x, *rest: tape({root.name: x, **dict(zip(others, rest))})[0], root.between, args=given)
    return np.where(found.success, found.x, np.nan)


@lru_cache(maxsize=4096)
def _solve_one(root: Root, *given: float) -> float:
    value = float(_solve(root, *given))
    if np.isnan(value):
        low, high = root.between
        raise InputError(
            f"no value of {root.name} from {low:g} to {high:g} solves its equation with these "
            "parameters. Check them, or widen the root's `between`."
        )
    return value
