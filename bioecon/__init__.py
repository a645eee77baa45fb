"""Bioeconomic models, written once as equations. Start with `bioecon.load("harp-seal")`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bioecon.errors import BioeconError, InputError, SolveError
from bioecon.version import __version__

if TYPE_CHECKING:
    from bioecon.problem import Problem, load, problems, verify
    from bioecon.results.classical import classical
    from bioecon.results.result import Result
    from bioecon.workers import parallel

__all__ = [
    "BioeconError",
    "InputError",
    "Problem",
    "Result",
    "SolveError",
    "__version__",
    "classical",
    "load",
    "parallel",
    "problems",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Import the numerical libraries on first use, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'bioecon' has no attribute {name!r}")
    home = {"Result": "output.result", "parallel": "workers", "classical": "results.classical"}.get(
        name, "problem"
    )
    return getattr(import_module(f"bioecon.{home}"), name)


def __dir__() -> list[str]:
    return __all__
