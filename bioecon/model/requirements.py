"""Checks that a problem has what a request needs."""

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
    covered = time.years(time.periods(years))
    if covered - years > time.years(TYPED):
        raise InputError(
            f"{problem}: a horizon of {years:g} years ends within a step. Give a whole "
            f"number of steps, like {covered:g} years."
        )


def need_yearly(problem: str, time: Time, what: str) -> None:
    """Refuse `what` is kept year by year, if a step is longer."""
    if (length := time.length) > 1:
        raise InputError(
            f"{problem}: {what} go year by year, but a step is {length} years. Write the "
            "model with a step of a year or less."
        )


def need_discounting(problem: str, rate: float) -> None:
    if not rate:
        raise InputError(
            f"{problem}: with no discounting, a value for ever is infinite. Give a "
            "`horizon` in years."
        )


def need_control(problem: str, equations: Equations) -> None:
    if not equations.controls:
        raise InputError(
            f"{problem}: there is no control, so nothing to choose or to take. Use "
            "`simulate` with a `horizon`, or add a [controls.NAME] table."
        )


def need_payoff(problem: str, equations: Equations) -> sp.Expr:
    need_control(problem, equations)
    if equations.payoff is None:
        control = equations.controls[0].name
        raise InputError(
            f'{problem}: there is no payoff. Give one, like `with_payoff("10*{control}")`, '
            "or set `payoff` under [economics]."
        )
    return equations.payoff


def no_catches(file: ProblemFile, other_fix: str = "") -> InputError:
    where = file.spec.history.unavailable if file.spec.history else None
    return InputError(
        f"{file.name}: there are no catches. Give a file with `with_catches()`{other_fix}."
        + (f" {where}" if where else "")
    )


def need_parameter(problem: str, name: str, parameters: Mapping[str, float]) -> None:
    if name not in parameters:
        raise InputError(f"{problem}: {unknown('parameter', name, parameters)}")


def need_not_structural(name: str, structural: Container[str], purpose: str) -> None:
    if name in structural:
        raise InputError(
            f"{name} counts years or members, so it cannot be {purpose}. Try values with "
            "`with_parameters()` or `vary`."
        )


def need_feasible_start(equations: Equations, start: Mapping[str, Any], values: Values) -> None:
    constants = equations.names.constants

    def fixed(bound: sp.Expr | None, otherwise: float) -> float:
        return (
            otherwise if bound is None or names_in(bound) - constants else evaluate(bound, values)
        )

    for state, value in zip(equations.states, start.values()):
        low, high = fixed(state.lower, -math.inf), fixed(state.upper, math.inf)
        if not (math.isfinite(value) and low <= value <= high):
            raise InputError(
                f"{state.name} starts at {value:g}, but must be a finite number from "
                f"{low:g} to {high:g}. Change its initial value, or the parameters behind "
                "it."
            )
