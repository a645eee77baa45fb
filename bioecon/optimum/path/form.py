"""A problem's expressions, rewritten so that Ipopt can work with them.

A sum under a log or a fractional power, such as X - H, gets a variable of its own with a lower
bound of 0. Ipopt keeps strictly inside bounds, so it never leaves the function's domain. A harvest
rate Y/X in the payoff gets a variable u with Y = u X, which still has a value at extinction.
Whatever depends on time but on no variable becomes a number for each year.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import connected_components

from bioecon.compile.functions import PIECEWISE, nodes
from bioecon.compile.tape import Tape, tape_of
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import dated, internal, longest_lags, names_in
from bioecon.optimum.conditions import bounds
from bioecon.optimum.smooth import smooth

MOST_TERMS = 12  # of a payoff that is kept whole


@dataclass(frozen=True, eq=False)
class Form:
    """A problem's expressions, rewritten for the program. Equal problems share one form."""

    variables: tuple[str, ...]
    payoff: sp.Expr
    scrap: sp.Expr
    transition: tuple[sp.Expr, ...]
    limits: tuple[Constraint, ...]  # the bounds, then the constraints
    lifted: Mapping[str, sp.Expr]  # sums that must stay positive, and harvest rates
    rates: frozenset[str]  # which of those are rates
    positive: frozenset[str]  # variables that must stay off zero
    inputs: Mapping[str, sp.Expr]  # parts known in advance for each year
    lags: Mapping[str, int]

    @cached_property
    def earnings(self) -> list[sp.Expr]:
        """A long payoff as parts that share no variable. Alike parts are differentiated once."""
        terms = sp.Add.make_args(self.payoff)
        if len(terms) <= MOST_TERMS:
            return [self.payoff]
        shared = Tape(terms).pattern([*self.variables, *self.lifted])
        count, labels = connected_components(shared @ shared.T)
        return [sp.Add(*itertools.compress(terms, labels == k)) for k in range(count)]


def form_of(model: Model, constraints: Sequence[Constraint]) -> Form:
    equations = model.equations
    limits = (*bounds(equations), *equations.constraints, *constraints)
    parts = [
        model.need_payoff(),
        equations.scrap or sp.S.Zero,
        *(s.motion for s in equations.states),
    ]
    expressions = smooth(model, *parts, *(limit.expression for limit in limits), whole_powers=True)
    sums = _domain_sums(equations, expressions)
    lags = longest_lags(expressions)
    values = model.values()
    start = {
        **dict.fromkeys(equations.variable_names, 0.0),
        **model.starting_values(values, lags),
        **model.inputs(1),
    }
    negative = tuple(bool(np.all(value < 0)) for value in tape_of(*sums)(values.plus(start)))
    return _form(equations, expressions, limits, negative)


def _domain_factors(
    equations: Equations, expressions: Sequence[sp.Expr], divisors: bool
) -> list[sp.Expr]:
    """The factors of whatever stands under a log or a fractional power, or else in a divisor."""
    found = []
    for node in nodes(expressions):
        fractional = isinstance(node, sp.log) or (node.is_Pow and not node.exp.is_Integer)
        if fractional or (divisors and node.is_Pow and node.exp.is_negative):
            factors = (f.base if f.is_Pow else f for f in sp.Mul.make_args(node.args[0]))
            found += [factor for factor in factors if equations.varies(factor)]
    return list(dict.fromkeys(found))


@lru_cache(maxsize=64)
def _domain_sums(equations: Equations, expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    return [
        factor
        for factor in _domain_factors(equations, expressions, divisors=False)
        if factor.is_Add
    ]


def _with_rates(equations: Equations, payoff: sp.Expr, rates: dict[str, sp.Expr]) -> sp.Expr:
    """The payoff with symbols for its harvest rates, where that leaves no stock in a divisor."""
    harvests = [control.symbol for control in equations.controls if control.lower == 0]
    for state in equations.states:
        per_stock = 1 / state.symbol
        if state.lower != 0 or not payoff.has(per_stock):
            continue
        found, terms = dict(rates), []
        for product in sp.Add.make_args(payoff):
            spread = sp.expand_mul(product, deep=False) if product.has(per_stock) else product
            for term in sp.Add.make_args(spread):
                constant, rate = term.as_independent(state.symbol, *harvests, as_Add=False)
                is_rate = rate * state.symbol in harvests
                terms.append(constant * _name(found, "rate", rate) if is_rate else term)
        if not sp.Add(*terms).has(per_stock):
            payoff = sp.Add(*terms)
            rates |= found
    return payoff


@lru_cache(maxsize=64)
def _form(
    equations: Equations,
    expressions: tuple[sp.Expr, ...],
    limits: tuple[Constraint, ...],
    negative: tuple[bool, ...],
) -> Form:
    rates: dict[str, sp.Expr] = {}
    sums = {
        part for part, below in zip(_domain_sums(equations, expressions), negative) if not below
    }
    expressions = (_with_rates(equations, expressions[0], rates), *expressions[1:])
    positive = {
        dated(f)[0] for f in _domain_factors(equations, expressions, divisors=True) if f.is_Symbol
    }
    clocks = equations.names.clocks
    lifted = dict(rates)
    inputs: dict[str, sp.Expr] = {}
    rewritten: dict[sp.Expr, sp.Expr] = {}

    def rewrite(node: sp.Expr) -> sp.Expr:
        if node not in rewritten:
            if not equations.varies(node) and names_in(node).isdisjoint(rates):
                computed = names_in(node) & clocks or node.has(*PIECEWISE)
                rewritten[node] = _name(inputs, "input", node) if computed else node
            else:
                new = node.func(*map(rewrite, node.args)) if node.args else node
                rewritten[node] = _name(lifted, "positive", new) if node in sums else new
        return rewritten[node]

    payoff, scrap, *rest = map(rewrite, expressions[: 2 + len(equations.states)])
    # A bound like H <= X is itself the sum X - H, and must stay a constraint on it.
    written = [rewrite(g) for g in expressions[2 + len(equations.states) :]]
    limits = tuple(replace(limit, expression=g) for limit, g in zip(limits, written))
    return Form(
        tuple(equations.variable_names),
        payoff,
        scrap,
        tuple(rest),
        limits,
        lifted,
        frozenset(rates),
        frozenset(positive | lifted.keys() - rates.keys()),
        inputs,
        longest_lags(expressions),
    )


def _name(table: dict[str, sp.Expr], kind: str, expression: sp.Expr) -> sp.Symbol:
    symbol = internal(f"{kind}_{len(table)}")
    table[symbol.name] = expression
    return symbol
