"""`Values` holds the parameters by name, and solves for each root when it is first asked for.

A root is a parameter that is defined by an equation, under [roots].
"""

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
    """Values by name, each a number or an array with an entry for each run of a batch."""

    def __init__(self, values: Mapping[str, Any], roots: Mapping[str, Root]) -> None:
        super().__init__(values)
        self.roots = roots

    def __missing__(self, name: str) -> Any:
        """Solve for the root `name`, store it and return it.

        In a batch, a run that has no solution gets NaN. Otherwise that raises InputError.
        """
        root = self.roots[name]
        arguments = [self[other] for other in tape_of(root.equation).inputs if other != name]
        if any(np.ndim(value) for value in arguments):
            self[name] = _solve_batch(root, arguments)
        else:
            self[name] = _solve_one(root, *map(float, arguments))
            if np.isnan(self[name]):
                low, high = root.between
                raise InputError(
                    f"no value of {name} from {low:g} to {high:g} solves its equation with these "
                    "parameters. Check them, or widen the root's `between`."
                )
        return self[name]

    def settled(self, batch: Mapping[str, Any], free: Iterable[str]) -> dict[str, Any]:
        """Return `batch`, with the roots that depend on it but not on the `free` parameters.

        A search over the free parameters then need not solve for those roots again.
        """
        depends_on_free = set(free)
        extended = dict(batch)
        for name, root in self.roots.items():
            inputs = set(tape_of(root.equation).inputs)
            if inputs & depends_on_free:
                depends_on_free.add(name)
            elif inputs & extended.keys():
                extended[name] = self[name]
        return extended

    def plus(self, extra: Mapping[str, Any]) -> ChainMap[str, Any]:
        """Return a mapping that looks a name up in a copy of `extra` first, and then here."""
        return ChainMap(dict(extra), self)


def _solve_batch(root: Root, arguments: list[Any]) -> np.ndarray:
    """Return the root for each run of a batch, solving once for each distinct set of arguments."""
    stacked = np.array(np.broadcast_arrays(*arguments), dtype=float)
    by_run = stacked.reshape(len(arguments), -1)  # [argument, run]
    distinct, column_of_run = np.unique(by_run, axis=1, return_inverse=True)
    if distinct.shape[1] > 1:
        solutions = _solve(root, *distinct)
    else:
        solutions = np.array([_solve_one(root, *distinct[:, 0])])
    return solutions[column_of_run].reshape(stacked.shape[1:])


@lru_cache(maxsize=4096)
def _solve_one(root: Root, *arguments: float) -> float:
    """Return the root for a single set of arguments, and remember it."""
    return float(_solve(root, *arguments)[0])


def _solve(root: Root, *arguments: ArrayLike) -> np.ndarray:
    """Return the lowest root in its range for each entry of the `arguments`, or NaN if none.

    The arguments are the equation's other names, in the order of its tape's inputs.
    """
    tape = tape_of(root.equation)
    names = [root.name, *(name for name in tape.inputs if name != root.name)]

    def residual(*values: Any) -> np.ndarray:
        return tape(dict(zip(names, values)))[0]

    return lowest_root(residual, root.between, *arguments)
