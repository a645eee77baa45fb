"""Rewrites a problem's expressions with auxiliary variables, so that Ipopt can work with them.

A sum that a log or a fractional power keeps from being negative, such as X - H, gets a variable of
its own with a lower bound of 0. Ipopt keeps strictly inside bounds, so it never leaves the
function's domain. That variable stands in only where the log or the power is in use, so it imposes
nothing that the problem does not.

A harvest rate Y/X in the payoff gets a variable u with Y = u X, which still has a value at
extinction.

A root of a control in a rate of change, such as E^0.7, has an infinite slope where the fishery is
closed. It gets a variable u with E = u^(1/0.7), whose slope there is zero.

A long sum in a divisor or an exponential, such as a spawning biomass, gets a variable too. It is
then built once a year, and the second derivatives stay sparse.

Whatever depends on time but on no variable becomes an input: a number for each year.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import sympy as sp
from scipy.sparse.csgraph import connected_components

from bioecon.compile.functions import PIECEWISE, IfLess, nodes
from bioecon.compile.tape import Tape
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import internal, longest_lags, name_and_lag, names_in
from bioecon.optimum.domain import Domain, Signed, bounds, factors_of, is_restricted
from bioecon.optimum.smooth import is_exogenous_where, smooth

MOST_TERMS = 12  # of a payoff that is kept whole
LONG_SUM = 4  # terms with variables, from which a sum counts as long
_ANY_SIGN = 0  # in place of 1 or -1, marks a sum that gets a variable only because it is long


@dataclass(frozen=True, eq=False)
class Form:
    """A problem's expressions, rewritten for the program. Equal problems share one form."""

    variables: tuple[str, ...]  # the states and the controls
    payoff: sp.Expr
    scrap: sp.Expr
    transition: tuple[sp.Expr, ...]  # each state's next value, or its rate of change
    limits: tuple[Constraint, ...]  # the bounds, then the constraints
    auxiliaries: Mapping[str, sp.Expr]  # what each auxiliary variable stands for
    harvest_rates: frozenset[str]  # the auxiliaries that are harvest rates
    roots: frozenset[str]  # those that are roots of controls
    long_sums: frozenset[str]  # those that are long sums, which alone have no lower bound
    positive: frozenset[str]  # the variables and auxiliaries that must stay off zero
    inputs: Mapping[str, sp.Expr]  # parts known in advance for each year
    conditions: tuple[str, ...]  # the inputs that are 1 where a `where` takes its first branch
    lags: Mapping[str, int]  # each variable's longest

    @cached_property
    def payoff_parts(self) -> list[sp.Expr]:
        """The parts of a long payoff that share no variable, or else the whole payoff.

        Parts that are alike, such as those of many patches, are then differentiated once.
        """
        terms = sp.Add.make_args(self.payoff)
        if len(terms) <= MOST_TERMS:
            return [self.payoff]
        uses = Tape(terms).pattern([*self.variables, *self.auxiliaries])  # [term, variable]
        count, labels = connected_components(uses @ uses.T)
        return [sp.Add(*itertools.compress(terms, labels == k)) for k in range(count)]


def form_of(model: Model, constraints: Sequence[Constraint]) -> Form:
    """Return the form of `model` with these further `constraints`.

    Signs and ranges may depend on the parameters' values, so they are settled here. The rewriting
    depends only on what is settled, and is cached.
    """
    equations = model.equations
    limits = (*bounds(equations), *equations.constraints, *constraints)
    # `_roots_of_controls` and `_rewrite` rely on this order.
    parts = [
        model.need_payoff(),
        equations.scrap or sp.S.Zero,
        *(state.motion for state in equations.states),
        *(limit.expression for limit in limits),
    ]
    expressions = smooth(model, *parts, for_path=True)
    domain = Domain(model)
    arguments, factors = _restrictions(equations, expressions)
    required = tuple((argument, tuple(domain.required_by(argument))) for argument in arguments)
    non_negative = frozenset(name for name in factors if domain.span(sp.Symbol(name))[0] >= 0)
    roots = _roots_of_controls(equations, expressions, domain)
    return _rewrite(equations, expressions, limits, required, non_negative, roots)


def _roots_of_controls(
    equations: Equations, expressions: tuple[sp.Expr, ...], domain: Domain
) -> tuple[sp.Expr, ...]:
    """Return the powers like E^0.7 in a rate of change, where the control E may be zero."""
    if not equations.time.is_continuous:
        return ()
    controls = {control.symbol for control in equations.controls if control.lower == 0}
    motions = expressions[2 : 2 + len(equations.states)]
    powers = [node for node in nodes(motions) if node.is_Pow and node.base in controls]
    fixed_powers = [node for node in powers if names_in(node.exp) <= equations.names.constants]
    return tuple(node for node in fixed_powers if 0 < domain.span(node.exp)[0] < 1)


@lru_cache(maxsize=64)
def _restrictions(
    equations: Equations, expressions: tuple[sp.Expr, ...]
) -> tuple[list[sp.Expr], set[str]]:
    """Return the arguments of logs and fractional powers, and the variables unsafe at zero.

    Those variables are the factors of such an argument, or of a divisor.
    """
    arguments = []
    divisors = []
    for node in nodes(expressions):
        if is_restricted(node) and equations.varies(node.args[0]):
            arguments.append(node.args[0])
        elif node.is_Pow and node.exp.is_negative:
            divisors.append(node.base)
    bases = (base for part in (*arguments, *divisors) for base, _ in factors_of(part))
    variables = {
        name_and_lag(base)[0] for base in bases if base.is_Symbol and equations.varies(base)
    }
    return list(dict.fromkeys(arguments)), variables


def _with_harvest_rates(
    equations: Equations, payoff: sp.Expr
) -> tuple[sp.Expr, dict[str, sp.Expr]]:
    """Return the payoff with symbols for its harvest rates, and the rate that each stands for.

    A stock's rates are replaced only if that leaves no division by the stock in the payoff.
    """
    harvests = [control.symbol for control in equations.controls if control.lower == 0]
    rates: dict[str, sp.Expr] = {}
    for state in equations.states:
        per_stock = 1 / state.symbol
        if state.lower != 0 or not payoff.has(per_stock):
            continue
        trial_rates = dict(rates)
        terms = []
        for product in sp.Add.make_args(payoff):
            expanded = sp.expand_mul(product, deep=False) if product.has(per_stock) else product
            for term in sp.Add.make_args(expanded):
                coefficient, rate = term.as_independent(state.symbol, *harvests, as_Add=False)
                if rate * state.symbol in harvests:
                    terms.append(coefficient * _symbol_for(trial_rates, "rate", rate))
                else:
                    terms.append(term)
        trial_payoff = sp.Add(*terms)
        if not trial_payoff.has(per_stock):
            payoff = trial_payoff
            rates = trial_rates
    return payoff, rates


@lru_cache(maxsize=64)
def _rewrite(
    equations: Equations,
    expressions: tuple[sp.Expr, ...],
    limits: tuple[Constraint, ...],
    required: tuple[tuple[sp.Expr, tuple[Signed, ...]], ...],
    non_negative: frozenset[str],
    roots: tuple[sp.Expr, ...],
) -> Form:
    """Return the form of the `expressions`: first with roots, then harvest rates, then sums.

    `required` pairs each argument of a log or a fractional power with the signs that it requires.
    `non_negative` has the variables that are unsafe at zero and cannot be negative.
    """
    named_roots: dict[str, sp.Expr] = {}
    symbols = {root: _symbol_for(named_roots, "root", root) for root in roots}
    payoff, scrap, *others = (part.xreplace(symbols) for part in expressions)
    payoff, harvest_rates = _with_harvest_rates(equations, payoff)
    expressions = (payoff, scrap, *others)
    motions = others[: len(equations.states)]
    slacks = others[len(equations.states) :]

    # The payoff and the motions apply in the same years, so they share their sums.
    writer = _Writer(equations, dict(required), harvest_rates | named_roots)
    yearly_sums = writer.sums_in_use(payoff, *motions)
    payoff = writer.rewrite(payoff, yearly_sums)
    transition = tuple(writer.rewrite(motion, yearly_sums) for motion in motions)
    scrap = writer.rewrite(scrap, writer.sums_in_use(scrap))
    limits = tuple(
        replace(limit, expression=writer.rewrite(slack, writer.sums_in_use(slack)))
        for limit, slack in zip(limits, slacks)
    )

    _, factors = _restrictions(equations, expressions)
    positive_auxiliaries = writer.auxiliaries.keys() - harvest_rates.keys() - writer.long_sums
    return Form(
        variables=tuple(equations.variable_names),
        payoff=payoff,
        scrap=scrap,
        transition=transition,
        limits=limits,
        auxiliaries=writer.auxiliaries,
        harvest_rates=frozenset(harvest_rates),
        roots=frozenset(named_roots),
        long_sums=frozenset(writer.long_sums),
        positive=frozenset((factors & non_negative) | positive_auxiliaries),
        inputs=writer.inputs,
        conditions=tuple(dict.fromkeys(writer.conditions)),
        lags=longest_lags(expressions),
    )


class _Writer:
    """Rewrites expressions, and collects the auxiliaries and yearly inputs that they then need."""

    def __init__(
        self,
        equations: Equations,
        required: Mapping[sp.Expr, Sequence[Signed]],
        substituted: Mapping[str, sp.Expr],
    ) -> None:
        """Start from the auxiliaries that have been `substituted` in the expressions already."""
        self.equations = equations
        self.required = required
        self.substituted = substituted
        self.auxiliaries = dict(substituted)
        self.inputs: dict[str, sp.Expr] = {}
        self.conditions: list[str] = []
        self.long_sums: set[str] = set()
        self._cache: dict[tuple[sp.Expr, frozenset[Signed]], sp.Expr] = {}

    def sums_in_use(self, *expressions: sp.Expr) -> frozenset[Signed]:
        """Return the parts of `expressions` that get an auxiliary in every year, with signs.

        Those are the sums and variables whose sign a log or a power requires, and the long sums
        inside a function or a divisor. The branches of a `where` are left out, since each applies
        only in some years.
        """
        wheres = [node for node in nodes(expressions) if is_exogenous_where(self.equations, node)]
        hidden = {node: sp.Dummy() for node in wheres}
        always = nodes(part.xreplace(hidden) for part in expressions)
        arguments = (node.args[0] for node in always if is_restricted(node))
        signed = {pair for argument in arguments for pair in self.required.get(argument, ())}

        curved = [n for n in always if n.is_Function or (n.is_Pow and not n.exp.is_positive)]
        long_sums = set()
        for node in nodes(outer.args[0] for outer in curved):
            if (node, 1) in signed or (node, -1) in signed:
                continue
            long_sum = self._long_part(node)
            if long_sum is not None:
                long_sums.add((long_sum, _ANY_SIGN))
        return frozenset(signed | long_sums)

    def _long_part(self, node: sp.Expr) -> sp.Expr | None:
        """Return the sum of the terms of `node` that have variables, or None if those are few."""
        if not node.is_Add or len(node.args) < LONG_SUM:
            return None
        terms = [term for term in node.args if self.equations.varies(term)]
        return sp.Add(*terms) if len(terms) >= LONG_SUM else None

    def rewrite(self, node: sp.Expr, sums: frozenset[Signed]) -> sp.Expr:
        """Return `node` with an auxiliary for each of the `sums`, and inputs for what is known."""
        if (node, sums) not in self._cache:
            self._cache[node, sums] = self._rewrite_afresh(node, sums)
        return self._cache[node, sums]

    def _rewrite_afresh(self, node: sp.Expr, sums: frozenset[Signed]) -> sp.Expr:
        """Do the work of `rewrite`, for a node that is not in the cache."""
        if not self.equations.varies(node) and names_in(node).isdisjoint(self.substituted):
            if names_in(node) & self.equations.names.time_inputs or node.has(*PIECEWISE):
                return _symbol_for(self.inputs, "input", node)
            return node

        if isinstance(node, IfLess):  # its test is known for each year, and each branch has sums
            left, right, *branches = node.args
            condition = _symbol_for(self.inputs, "input", IfLess(left, right, 1, 0))
            self.conditions.append(condition.name)
            branches = [self.rewrite(part, sums | self.sums_in_use(part)) for part in branches]
            return IfLess(0, condition, *branches)

        for sign in (1, -1):
            if (node, sign) in sums:
                positive = sign * self._rewrite_operands(node, sums)
                return sign * _symbol_for(self.auxiliaries, "positive", positive)

        long_sum = self._long_part(node)
        if (long_sum, _ANY_SIGN) in sums:
            symbol = _symbol_for(self.auxiliaries, "total", self._rewrite_operands(long_sum, sums))
            self.long_sums.add(symbol.name)
            return symbol + self.rewrite(node - long_sum, sums)
        return self._rewrite_operands(node, sums)

    def _rewrite_operands(self, node: sp.Expr, sums: frozenset[Signed]) -> sp.Expr:
        if not node.args:
            return node
        return node.func(*(self.rewrite(operand, sums) for operand in node.args))


def _symbol_for(table: dict[str, sp.Expr], kind: str, expression: sp.Expr) -> sp.Symbol:
    """Return the symbol of this `kind` under which `table` holds `expression`, adding it if new."""
    for name, entry in table.items():
        if entry == expression and name.startswith(f"@{kind}"):
            return sp.Symbol(name)
    symbol = internal(f"{kind}_{len(table)}")
    table[symbol.name] = expression
    return symbol
