"""Parameter values by name, with those defined by a root solved when first asked for."""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bioecon.compile.tape import tape_of
from bioecon.errors import InputError
from bioecon.model.equations import Root
from bioecon.numerics.roots import lowest_root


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
        unsettled = set(free)
        found = dict(batch)
        for name, root in self.roots.items():
            inputs = set(tape_of(root.equation).inputs)
            if inputs & unsettled:
                unsettled.add(name)
            elif inputs & found.keys():
                found[name] = self[name]
        return found

    def plus(self, extra: Mapping[str, Any]) -> ChainMap[str, Any]:
        return ChainMap(dict(extra), self)


@lru_cache(maxsize=4096)
def _solve_one(root: Root, *given: float) -> float:
    return float(_solve(root, *given)[0])


def _solve(root: Root, *given: ArrayLike) -> np.ndarray:
    tape = tape_of(root.equation)
    names = [root.name, *(name for name in tape.inputs if name != root.name)]
    return lowest_root(lambda *values: tape(dict(zip(names, values)))[0], root.between, *given)
