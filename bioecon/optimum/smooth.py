"""A model's expressions made ready for differentiation."""

from functools import lru_cache

import sympy as sp

from bioecon.compile.functions import PIECEWISE, IfLess, nodes
from bioecon.compile.tape import tape_of
from bioecon.errors import InputError, quote
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import names_in
from bioecon.optimum.domain import Domain, factors_of, is_restricted


def smooth(model: Model, *expressions: sp.Expr, for_path: bool = False) -> tuple[sp.Expr, ...]:
    """Settle each `where` that the parameters decide, and refuse kinks in states or controls.

    `for_path`, an exponent that is now a whole number becomes that number, since x^2 is defined
    where x^z is not. A `where` on time is then kept, to be settled in each year.
    """
    for name in model.equations.listed[:1]:
        raise InputError(
            f"{model.name}: {name} takes only listed values, and this needs derivatives. Use "
            "`policy` for the best choice at each stock."
        )
    _, exponents = _open_questions(model.equations, expressions)
    values = model.values()
    decided = _decided_by_parameters(model, expressions)
    if not for_path:
        decided += _decided_by_now(model, expressions)
    powers = tape_of(*exponents)(values) if for_path else []
    whole = tuple(
        (e, int(value)) for e, value in zip(exponents, powers) if float(value).is_integer()
    )
    plain = _settled(model.equations, expressions, tuple(decided), whole, for_path)
    for node in _possible_kinks(model.equations, plain):
        if not node.is_Pow or Domain(model).is_kink(node):
            raise InputError(
                f"{model.name}: {quote(node)} has a kink or a jump, and an optimum needs "
                "derivatives. Only abs, min and max are rewritten, and not in a scrap value, an "
                "equality or a `program`. Use those or a smooth form, or use `policy`."
            )
    return plain


def settled(model: Model, *expressions: sp.Expr) -> tuple[sp.Expr, ...]:
    """With each `where` that the parameters decide replaced by its branch."""
    decided = tuple(_decided_by_parameters(model, expressions))
    return _settled(model.equations, expressions, decided, (), True)


def _decided_by_parameters(
    model: Model, expressions: tuple[sp.Expr, ...]
) -> list[tuple[sp.Expr, bool]]:
    tests, _ = _open_questions(model.equations, expressions)
    gaps = tape_of(*(test.args[0] - test.args[1] for test in tests))(model.values())
    return [(test, bool(gap < 0)) for test, gap in zip(tests, gaps)]


def _decided_by_now(model: Model, expressions: tuple[sp.Expr, ...]) -> list[tuple[sp.Expr, bool]]:
    """Each `where` on time whose test gives one answer from the first year on, with that answer."""
    found = []
    for node in _tests_of_time(model.equations, expressions):
        low, high = Domain(model).span(node.args[0] - node.args[1])
        if high < 0 or low >= 0:
            found.append((node, bool(high < 0)))
    return found


@lru_cache(maxsize=256)
def _tests_of_time(equations: Equations, expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    tests = [node for node in nodes(expressions) if is_by_time(equations, node)]
    return [node for node in tests if names_in(*node.args[:2]) & equations.names.clocks]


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
    for_path: bool,
) -> tuple[sp.Expr, ...]:
    decided = dict(answers)
    exponents = dict(whole)
    rebuilt: dict[sp.Expr, sp.Expr] = {}
    for node in nodes(expressions):
        parts = [rebuilt[argument] for argument in node.args]
        if node in decided:
            rebuilt[node] = parts[2 if decided[node] else 3]
        elif node.is_Pow and node.exp in exponents:
            rebuilt[node] = parts[0] ** exponents[node.exp]
        elif is_by_time(equations, node) and not for_path:
            switch = IfLess(*parts[:2], 1, 0)
            rebuilt[node] = switch * parts[2] + (1 - switch) * parts[3]
        else:
            rebuilt[node] = node if tuple(parts) == node.args else node.func(*parts)
    return tuple(rebuilt[expression] for expression in expressions)


def is_by_time(equations: Equations, node: sp.Expr) -> bool:
    """Whether it is a `where` whose test involves no state or control."""
    return isinstance(node, IfLess) and not equations.varies(sp.Tuple(*node.args[:2]))


@lru_cache(maxsize=256)
def _possible_kinks(equations: Equations, expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """Piecewise functions of a variable, and roots of its even powers."""
    found = []
    for node in nodes(expressions):
        if isinstance(node, PIECEWISE):
            is_suspect = not is_by_time(equations, node)
        else:
            is_root = node.is_Pow and is_restricted(node)
            is_suspect = is_root and any(power.is_even for _, power in factors_of(node.base))
        if is_suspect and equations.varies(node):
            found.append(node)
    return found


def is_smooth(model: Model) -> bool:
    """Whether the payoff and the transitions have the derivatives that Ipopt needs."""
    try:
        smooth(model, model.need_payoff(), *(state.motion for state in model.equations.states))
    except InputError:
        return False
    return True
