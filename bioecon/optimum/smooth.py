"""A model's expressions made ready for differentiation.

A `where` whose test the parameters decide is replaced by its branch. One that depends only on time
is harmless, since nothing is differentiated by time. A kink or a jump in a state or a control is
refused.
"""

from functools import lru_cache

import sympy as sp

from bioecon.compile.functions import PIECEWISE, IfLess, nodes
from bioecon.compile.tape import tape_of
from bioecon.errors import InputError, quote
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import names_in
from bioecon.optimum.domain import Domain, factors_of, is_restricted

Outcomes = tuple[tuple[sp.Expr, bool], ...]  # each a `where`, and whether its test is true
Exponents = tuple[tuple[sp.Expr, int], ...]  # each an exponent, and the whole number that it equals


def smooth(model: Model, *expressions: sp.Expr, for_path: bool = False) -> tuple[sp.Expr, ...]:
    """Return the expressions with each `where` that the parameters decide replaced by its branch.

    If `for_path`, an exponent that the parameters make a whole number becomes that number, since
    x^2 is defined where x^z is not, and a `where` on time is kept, to be settled in each year.
    Otherwise such a `where` is settled too if its test has one outcome in every year.

    Raise InputError for a kink in a state or a control, or a control with only listed values.
    """
    if listed := model.equations.listed:
        raise InputError(
            f"{model.name}: {listed[0]} takes only listed values, and this needs derivatives. Use "
            "`policy` for the best choice at each stock."
        )
    outcomes = _decided_by_parameters(model, expressions)
    exponents: Exponents = ()
    if for_path:
        exponents = _whole_exponents(model, expressions)
    else:
        outcomes += _decided_for_all_time(model, expressions)
    rewritten = _rewrite(model.equations, expressions, outcomes, exponents, for_path)
    for node in _possible_kinks(model.equations, rewritten):
        if not node.is_Pow or Domain(model).is_kink(node):
            raise InputError(
                f"{model.name}: {quote(node)} has a kink or a jump, and an optimum needs "
                "derivatives. Only abs, min and max are rewritten, and not in a scrap value, an "
                "equality or a `program`. Use those or a smooth form, or use `policy`."
            )
    return rewritten


def settled(model: Model, *expressions: sp.Expr) -> tuple[sp.Expr, ...]:
    """Replace each `where` that the parameters decide by its branch, and leave any kinks alone."""
    outcomes = _decided_by_parameters(model, expressions)
    return _rewrite(model.equations, expressions, outcomes, (), True)


def is_smooth(model: Model) -> bool:
    """Return whether the payoff and the transitions have the derivatives that Ipopt needs."""
    try:
        smooth(model, model.need_payoff(), *(state.motion for state in model.equations.states))
    except InputError:
        return False
    return True


def is_exogenous_where(equations: Equations, node: sp.Expr) -> bool:
    """Return whether `node` is a `where` whose test involves no state or control."""
    return isinstance(node, IfLess) and not equations.varies(sp.Tuple(*node.args[:2]))


def _decided_by_parameters(model: Model, expressions: tuple[sp.Expr, ...]) -> Outcomes:
    """Return the outcome of each `where` whose test involves only parameters."""
    tests = _tests_of_parameters(model.equations, expressions)
    gaps = tape_of(*(test.args[0] - test.args[1] for test in tests))(model.values())
    return tuple((test, bool(gap < 0)) for test, gap in zip(tests, gaps))


def _decided_for_all_time(model: Model, expressions: tuple[sp.Expr, ...]) -> Outcomes:
    """Return the outcome of each `where` on time that has only one from the first year on."""
    outcomes = []
    for test in _tests_of_time(model.equations, expressions):
        low, high = Domain(model).span(test.args[0] - test.args[1])
        if high < 0 or low >= 0:
            outcomes.append((test, bool(high < 0)))
    return tuple(outcomes)


def _whole_exponents(model: Model, expressions: tuple[sp.Expr, ...]) -> Exponents:
    """Return the exponents that the parameters make whole numbers, each with its value."""
    exponents = _exponents_in_parameters(model.equations, expressions)
    values = tape_of(*exponents)(model.values())
    return tuple(
        (exponent, int(value))
        for exponent, value in zip(exponents, values)
        if float(value).is_integer()
    )


@lru_cache(maxsize=256)
def _tests_of_parameters(equations: Equations, expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """Return each `where` whose test involves only parameters."""
    constants = equations.names.constants
    tests = [node for node in nodes(expressions) if isinstance(node, IfLess)]
    return [test for test in tests if names_in(*test.args[:2]) <= constants]


@lru_cache(maxsize=256)
def _tests_of_time(equations: Equations, expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """Return each `where` whose test involves time or a series, and no state or control."""
    tests = [node for node in nodes(expressions) if is_exogenous_where(equations, node)]
    return [test for test in tests if names_in(*test.args[:2]) & equations.names.time_inputs]


@lru_cache(maxsize=256)
def _exponents_in_parameters(
    equations: Equations, expressions: tuple[sp.Expr, ...]
) -> list[sp.Expr]:
    """Return the distinct exponents that are written in parameters, over a base that varies."""
    constants = equations.names.constants
    exponents = dict.fromkeys(
        node.exp
        for node in nodes(expressions)
        if node.is_Pow and not node.exp.is_Number and equations.varies(node.base)
    )
    return [exponent for exponent in exponents if names_in(exponent) <= constants]


@lru_cache(maxsize=256)
def _rewrite(
    equations: Equations,
    expressions: tuple[sp.Expr, ...],
    outcomes: Outcomes,
    exponents: Exponents,
    for_path: bool,
) -> tuple[sp.Expr, ...]:
    """Return the expressions with the `outcomes` and the `exponents` put in.

    Unless `for_path`, any other `where` on time becomes s a + (1 - s) b, where a and b are its
    branches and s is 1 or 0. No state or control then stands inside a `where`.
    """
    is_true = dict(outcomes)
    whole_numbers = dict(exponents)
    rebuilt: dict[sp.Expr, sp.Expr] = {}
    for node in nodes(expressions):
        arguments = [rebuilt[argument] for argument in node.args]
        if node in is_true:
            _, _, if_true, if_false = arguments
            rebuilt[node] = if_true if is_true[node] else if_false
        elif node.is_Pow and node.exp in whole_numbers:
            rebuilt[node] = arguments[0] ** whole_numbers[node.exp]
        elif is_exogenous_where(equations, node) and not for_path:
            left, right, if_true, if_false = arguments
            switch = IfLess(left, right, 1, 0)
            rebuilt[node] = switch * if_true + (1 - switch) * if_false
        elif tuple(arguments) == node.args:
            rebuilt[node] = node
        else:
            rebuilt[node] = node.func(*arguments)
    return tuple(rebuilt[expression] for expression in expressions)


@lru_cache(maxsize=256)
def _possible_kinks(equations: Equations, expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """Return the piecewise functions of a variable, and the roots of its even powers."""
    suspects = []
    for node in nodes(expressions):
        if isinstance(node, PIECEWISE):
            is_suspect = not is_exogenous_where(equations, node)
        else:
            is_root = node.is_Pow and is_restricted(node)
            is_suspect = is_root and any(power.is_even for _, power in factors_of(node.base))
        if is_suspect and equations.varies(node):
            suspects.append(node)
    return suspects
