"""These checks raise InputError if a problem lacks something that a request needs.

An argument `problem` is the name with which the message begins.
"""

import math
from collections.abc import Container, Mapping
from typing import Any

import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, unknown
from bioecon.model.contents import ProblemFile
from bioecon.model.equations import Equations
from bioecon.model.time import TYPED, Time
from bioecon.model.values import Values
from bioecon.model.variables import names_in


def need_whole_steps(problem: str, time: Time, years: float) -> None:
    """Raise InputError if a horizon of so many `years` ends within a step."""
    covered = time.years(time.periods(years))
    if covered - years > time.years(TYPED):
        raise InputError(
            f"{problem}: a horizon of {years:g} years ends within a step. Give a whole "
            f"number of steps, like {covered:g} years."
        )


def need_yearly(problem: str, time: Time, what: str) -> None:
    """Raise InputError if a step is longer than a year. `what` names the things that are yearly."""
    if time.length > 1:
        raise InputError(
            f"{problem}: {what} go year by year, but a step is {time.length} years. Write the "
            "model with a step of a year or less."
        )


def need_discounting(problem: str, rate: float) -> None:
    """Raise InputError if the discount `rate` is zero, which an infinite horizon cannot have."""
    if not rate:
        raise InputError(
            f"{problem}: with no discounting, the value over an infinite horizon is infinite. "
            "Give a `horizon` in years."
        )


def need_control(problem: str, equations: Equations) -> None:
    """Raise InputError if there is no control."""
    if not equations.controls:
        raise InputError(
            f"{problem}: there is no control, so nothing to choose or to take. Use "
            "`simulate` with a `horizon`, or add a [controls.NAME] table."
        )


def need_payoff(problem: str, equations: Equations) -> sp.Expr:
    """Return the payoff, or raise InputError if there is no control or no payoff."""
    need_control(problem, equations)
    if equations.payoff is None:
        control = equations.controls[0].name
        raise InputError(
            f'{problem}: there is no payoff. Give one, like `with_payoff("10*{control}")`, '
            "or set `payoff` under [economics]."
        )
    return equations.payoff


def no_catches(file: ProblemFile, other_fix: str = "") -> InputError:
    """Return the error for missing catches, with any note of the file's on where to find them."""
    message = f"{file.name}: there are no catches. Give a file with `with_catches()`{other_fix}."
    section = file.spec.history
    if section and section.unavailable:
        message += f" {section.unavailable}"
    return InputError(message)


def need_parameter(problem: str, name: str, parameters: Mapping[str, float]) -> None:
    """Raise InputError if `name` is not one of the `parameters`."""
    if name not in parameters:
        raise InputError(f"{problem}: {unknown('parameter', name, parameters)}")


def need_not_structural(name: str, structural: Container[str], purpose: str) -> None:
    """Raise InputError if the parameter `name` is structural. `purpose` is like "estimated"."""
    if name in structural:
        raise InputError(
            f"{name} sets a lag, an age, the start or the size of a set, so it cannot be "
            f"{purpose}. Try values with "
            "`with_parameters()` or `vary`."
        )


def need_feasible_start(equations: Equations, start: Mapping[str, Any], values: Values) -> None:
    """Raise InputError if a state's value in `start` is not finite, or is outside its bounds.

    A bound that changes with time is not checked.
    """
    constants = equations.names.constants

    def constant_bound(bound: sp.Expr | None, otherwise: float) -> float:
        if bound is None or not names_in(bound) <= constants:
            return otherwise
        return evaluate(bound, values)

    for state in equations.states:
        value = start[state.name]
        low = constant_bound(state.lower, -math.inf)
        high = constant_bound(state.upper, math.inf)
        if not (math.isfinite(value) and low <= value <= high):
            raise InputError(
                f"{state.name} starts at {value:g}, but must be a finite number from "
                f"{low:g} to {high:g}. Change its initial value, or the parameters behind "
                "it."
            )
