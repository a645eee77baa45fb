"""A model's expressions made ready for differentiation."""

from functools import lru_cache

import sympy as sp

from bioecon.compile.functions import PIECEWISE, IfLess, nodes
from bioecon.compile.tape import tape_of
from bioecon.errors import InputError, quote
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import names_in


def smooth(model: Model, *expressions: sp.Expr, whole_powers: bool = False) -> tuple[sp.Expr, ...]:
    """Settle each `where` that the parameters decide, and refuse kinks in states or controls.

    With `whole_powers`, an exponent that is now a whole number becomes that number, since x^2
    is defined where x^z is not.
    """
    for name in model.equations.listed[:1]:
        raise InputError(
            f"{model.name}: {name} takes only listed values, and this needs derivatives. Use "
            "`policy` for the best choice at each stock."
        )
    tests, exponents = _open_questions(model.equations, expressions)
    values = model.values()
    answers = tuple(
        bool(gap < 0) for gap in tape_of(*(t.args[0] - t.args[1] for t in tests))(values)
    )
    powers = tape_of(*exponents)(values) if whole_powers else []
    whole = tuple(
        (e, int(value)) for e, value in zip(exponents, powers) if float(value).is_integer()
    )
    try:
        return _settled(model.equations, expressions, tuple(zip(tests, answers)), whole)
    except InputError as error:
        raise InputError(f"{model.name}: {error}") from None


@lru_cache(maxsize=256)
def _open_questions(
    equations: Equations, expressions: tuple[sp.Expr, ...]
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    constants = equations.names.constants
    parts = nodes(expressions)
    tests = [n for n in parts if isinstance(n, IfLess) and names_in(*n.args[:2]) <= constants]
    powers = [n for n in parts if n.is_Pow and not n.exp.is_Number and equations.varies(n.base)]
    return tests, list(dict.fromkeys(n.exp for n in powers if names_in(n.exp) <= constants))


@lru_cache(maxsize=256)
def _settled(
    equations: Equations,
    expressions: tuple[sp.Expr, ...],
    answers: tuple[tuple[sp.Expr, bool], ...],
    whole: tuple[tuple[sp.Expr, int], ...],
) -> tuple[sp.Expr, ...]:
    decided, exponents = dict(answers), dict(whole)
    rebuilt: dict[sp.Expr, sp.Expr] = {}
    for node in nodes(expressions):
        parts = [rebuilt[argument] for argument in node.args]
        if node in decided:
            rebuilt[node] = parts[2 if decided[node] else 3]
        elif node.is_Pow and node.exp in exponents:
            rebuilt[node] = parts[0] ** exponents[node.exp]
        elif isinstance(node, IfLess) and not equations.varies(sp.Tuple(*parts[:2])):
            switch = IfLess(*parts[:2], 1, 0)  # a condition on time
            rebuilt[node] = switch * parts[2] + (1 - switch) * parts[3]
        else:
            rebuilt[node] = node if tuple(parts) == node.args else node.func(*parts)
    settled = tuple(rebuilt[expression] for expression in expressions)
    for node in nodes(settled):
        if isinstance(node, PIECEWISE) and equations.varies(node):
            raise InputError(
                f"{quote(node)} has a kink, and an optimum needs derivatives. State the limit as "
                "a min, a max or a constraint of its own, use a smooth form, or use `policy`."
            )
    return settled


def is_smooth(model: Model) -> bool:
    """Whether the payoff and the transitions have the derivatives that Ipopt needs."""
    try:
        smooth(model, model.need_payoff(), *(state.motion for state in model.equations.states))
    except InputError:
        return False
    return True
