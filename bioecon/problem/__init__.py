"""This package is the public face of bioecon: `Problem`, and the functions that need no problem.

The methods of `Problem` are grouped by subject in the modules of this package. An analysis calls
its solver, and hands what that returns to `results`, to be put into words. Each imports both only
when it is called, so a command loads only the libraries that it uses.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from bioecon import defaults
from bioecon.history.saved import checked_for_edits
from bioecon.model.loading import load_model
from bioecon.output.files import PathLike
from bioecon.problem.estimation import Estimation
from bioecon.problem.inputs import Inputs
from bioecon.problem.management import Management
from bioecon.problem.optima import Optima
from bioecon.results.library import library
from bioecon.results.result import Result

if TYPE_CHECKING:
    from bioecon import Verification


@dataclass(frozen=True, repr=False)
class Problem(Estimation, Inputs, Optima, Management):
    """A model with its parameters and data. Get one from `load`; it never changes."""

    @property
    def title(self) -> str:
        """The problem's own title, or else its name."""
        return self._model.title

    @property
    def parameters(self) -> Mapping[str, float]:
        """The values by name. Change them with `with_parameters`."""
        return MappingProxyType(dict(self._model.parameters))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the file's order."""
        return tuple(self._model.equations.state_names)

    @property
    def controls(self) -> tuple[str, ...]:
        """The names of the controls, in the file's order."""
        return tuple(self._model.equations.control_names)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        return f"<Problem {self.title!r}: {values}>"

    def report(
        self,
        file: PathLike,
        *,
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = defaults.SEED,
    ) -> Result:
        """Write one HTML file with every analysis that the problem supports.

        Args:
            file: Where to write it.
            horizon: Years with a decision. By default the problem's own, or 100.
            replicates: Runs under the problem's `[risk]` and saved draws; 0 for one run with none.
            seed: The same seed gives the same result.

        Returns:
            A row for each section. `passed` is false if any failed.

        Raises:
            InputError: The file cannot be written, or an argument is out of range.

        Examples:
            >>> bioecon.load("schaefer").report("report.html").table["section"].tolist()
            ['Equilibria and MSY']
        """
        from bioecon.report.html import write_report

        return write_report(self._model, file, horizon, replicates, seed)


def load(problem: str | os.PathLike[str] | Mapping[str, Any]) -> Problem:
    """Read a problem.

    Args:
        problem: The path of a problem file, a bundled name, or a mapping with the keys of such a
            file. Files that a mapping names are relative to the working folder.

    Returns:
        The `Problem`. Its data files are read when first needed.

    Raises:
        InputError: The problem is not found, or has a fault. The message names the key.

    Examples:
        >>> stock = bioecon.load(
        ...     {
        ...         "parameters": {"r": 0.5, "K": 100},
        ...         "states": {"X": {"initial": "K", "next": "X + r*X*(1 - X/K) - H"}},
        ...         "controls": {"H": {"max": "X"}},
        ...         "economics": {"payoff": "H", "discount": 0.05},
        ...     }
        ... )
        >>> print(round(stock.steady_state().table["X"][0], 6))
        45.0
    """
    return Problem(checked_for_edits(load_model(problem)))


def problems() -> Result:
    """List the bundled problems.

    Returns:
        A row for each, with its `name`, `title`, `group` and `summary`.

    Raises:
        InputError: The installed files are damaged.

    Examples:
        >>> "harp-seal" in bioecon.problems().table["name"].tolist()
        True
    """
    return library()


def verify(name: str | None = None, parameters: Mapping[str, float] | None = None) -> Verification:
    """Compute the values that papers publish for the bundled problems, and compare.

    Args:
        name: One bundled problem. By default all that have a paper.
        parameters: Values to change, to see the check fail.

    Returns:
        A row for each value. `passed` is false if any differs without a known reason.

    Raises:
        InputError: The name or a parameter is unknown.
        SolveError: A changed parameter leaves a problem with no solution.

    Examples:
        >>> bioecon.verify("bering-bowhead").passed
        True
        >>> bioecon.verify("bering-bowhead", {"r": 0.06}).passed
        False
    """
    from bioecon.published import verify

    return verify.verify(name, parameters)
