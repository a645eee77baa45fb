"""A problem's expressions, rewritten so that Ipopt can work with them.

A sum that a log or a fractional power keeps from being negative, such as X - H, gets a variable of
its own with a lower bound of 0. Ipopt keeps strictly inside bounds, so it never leaves the
function's domain. That variable stands in only where the log or the power is in use, so it imposes
nothing that the problem does not. A harvest rate Y/X in the payoff gets a variable u with Y = u X,
which still has a value at extinction. Whatever depends on time but on no variable becomes a number
for each year.

A root of a control in a rate of change, such as E^0.7, has an infinite slope where the fishery is
closed. It gets a variable u with E = u^(1/0.7), whose slope there is zero.

A long sum in a divisor or an exponential, such as a spawning biomass, gets a variable too. It is
then built once a year, and the second derivatives stay sparse.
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
from bioecon.model.variables import dated, internal, longest_lags, names_in
from bioecon.optimum.domain import Domain, Signed, bounds, factors_of, is_restricted
from bioecon.optimum.smooth import is_by_time, smooth

MOST_TERMS = 12  # of a payoff that is kept whole
LONG_SUM = 4  # terms with variables


@dataclass(frozen=True, eq=False)
class Form:
    """A problem's expressions, rewritten for the program. Equal problems share one form."""

    variables: tuple[str, ...]
    payoff: sp.Expr
    scrap: sp.Expr
    transition: tuple[sp.Expr, ...]
    limits: tuple[Constraint, ...]  # the bounds, then the constraints
    lifted: Mapping[str, sp.Expr]  # sums that must stay positive, harvest rates, and roots
    rates: frozenset[str]  # which of those are rates
    roots: frozenset[str]  # which are roots of controls
    totals: frozenset[str]  # and which are long sums, with no bound
    positive: frozenset[str]  # variables that must stay off zero
    inputs: Mapping[str, sp.Expr]  # parts known in advance for each year
    switches: tuple[str, ...]  # those of the inputs that choose the branch of a `where`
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
    expressions = smooth(model, *parts, *(limit.expression for limit in limits), for_path=True)
    domain = Domain(model)
    arguments, near_zero = _restrictions(equations, expressions)
    required = tuple((argument, tuple(domain.required_by(argument))) for argument in arguments)
    unsigned = frozenset(name for name in near_zero if domain.span(sp.Symbol(name))[0] >= 0)
    roots = _roots_of_controls(equations, expressions, domain)
    return _form(equations, expressions, limits, required, unsigned, roots)


def _roots_of_controls(
    equations: Equations, expressions: tuple[sp.Expr, ...], domain: Domain
) -> tuple[sp.Expr, ...]:
    """Powers like E^0.7 in a rate of change, where the control E may be zero."""
    if not equations.time.is_continuous:
        return ()
    controls = {control.symbol for control in equations.controls if control.lower == 0}
    rates = expressions[2 : 2 + len(equations.states)]
    powers = [node for node in nodes(rates) if node.is_Pow and node.base in controls]
    fixed = [node for node in powers if names_in(node.exp) <= equations.names.constants]
    return tuple(node for node in fixed if 0 < domain.span(node.exp)[0] < 1)


@lru_cache(maxsize=64)
def _restrictions(
    equations: Equations, expressions: tuple[sp.Expr, ...]
) -> tuple[list[sp.Expr], set[str]]:
    """The arguments of logs and fractional powers, and variables that are factors of one of those
    or of a divisor."""
    arguments = []
    divisors = []
    for node in nodes(expressions):
        if is_restricted(node) and equations.varies(node.args[0]):
            arguments.append(node.args[0])
        elif node.is_Pow and node.exp.is_negative:
            divisors.append(node.base)
    bases = (base for part in (*arguments, *divisors) for base, _ in factors_of(part))
    variables = {dated(base)[0] for base in bases if base.is_Symbol and equations.varies(base)}
    return list(dict.fromkeys(arguments)), variables


def _with_rates(equations: Equations, payoff: sp.Expr, rates: dict[str, sp.Expr]) -> sp.Expr:
    """The payoff with symbols for its harvest rates, where that leaves no stock in a divisor."""
    harvests = [control.symbol for control in equations.controls if control.lower == 0]
    for state in equations.states:
        per_stock = 1 / state.symbol
        if state.lower != 0 or not payoff.has(per_stock):
            continue
        found = dict(rates)
        terms = []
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
    required: tuple[tuple[sp.Expr, tuple[Signed, ...]], ...],
    unsigned: frozenset[str],
    roots: tuple[sp.Expr, ...],
) -> Form:
    root_names: dict[str, sp.Expr] = {}
    symbols = {root: _name(root_names, "root", root) for root in roots}
    expressions = tuple(part.xreplace(symbols) for part in expressions)
    rates: dict[str, sp.Expr] = {}
    expressions = (_with_rates(equations, expressions[0], rates), *expressions[1:])
    payoff, scrap, *others = expressions
    motions = others[: len(equations.states)]
    slacks = others[len(equations.states) :]
    writer = _Writer(equations, dict(required), rates | root_names)
    yearly = writer.in_use(payoff, *motions)
    payoff, *motions = (writer.written(part, yearly) for part in (payoff, *motions))
    scrap = writer.written(scrap, writer.in_use(scrap))
    limits = tuple(
        replace(limit, expression=writer.written(slack, writer.in_use(slack)))
        for limit, slack in zip(limits, slacks)
    )
    near_zero = _restrictions(equations, expressions)[1] & unsigned
    return Form(
        variables=tuple(equations.variable_names),
        payoff=payoff,
        scrap=scrap,
        transition=tuple(motions),
        limits=limits,
        lifted=writer.lifted,
        rates=frozenset(rates),
        roots=frozenset(root_names),
        totals=frozenset(writer.totals),
        positive=frozenset(near_zero | writer.lifted.keys() - rates.keys() - writer.totals),
        inputs=writer.inputs,
        switches=tuple(dict.fromkeys(writer.switches)),
        lags=longest_lags(expressions),
    )


class _Writer:
    """Rewrites expressions, and collects the variables and yearly inputs that they then need."""

    def __init__(
        self,
        equations: Equations,
        required: Mapping[sp.Expr, Sequence[Signed]],
        rates: Mapping[str, sp.Expr],
    ) -> None:
        self.equations = equations
        self.required = required
        self.rates = rates
        self.lifted = dict(rates)
        self.inputs: dict[str, sp.Expr] = {}
        self.switches: list[str] = []
        self.totals: set[str] = set()
        self._written: dict[tuple[sp.Expr, frozenset[Signed]], sp.Expr] = {}

    def in_use(self, *expressions: sp.Expr) -> frozenset[Signed]:
        """The signs that these require in every year, so outside the branches of any `where`.

        Long sums that are worth a variable come with them, with a sign of 0.
        """
        wheres = [node for node in nodes(expressions) if is_by_time(self.equations, node)]
        hidden = {node: sp.Dummy() for node in wheres}
        always = nodes(part.xreplace(hidden) for part in expressions)
        arguments = (node.args[0] for node in always if is_restricted(node))
        signed = {one for part in arguments for one in self.required.get(part, ())}
        curved = [n for n in always if n.is_Function or (n.is_Pow and not n.exp.is_positive)]
        inside = nodes(node.args[0] for node in curved)
        sums = [self._long_part(node) for node in inside if not {(node, 1), (node, -1)} & signed]
        return frozenset(signed | {(total, 0) for total in sums if total is not None})

    def _long_part(self, node: sp.Expr) -> sp.Expr | None:
        """The terms with variables, if it is a sum of many."""
        if not node.is_Add or len(node.args) < LONG_SUM:
            return None
        terms = [term for term in node.args if self.equations.varies(term)]
        return sp.Add(*terms) if len(terms) >= LONG_SUM else None

    def written(self, node: sp.Expr, signed: frozenset[Signed]) -> sp.Expr:
        """With a variable of its own for each of the `signed` sums."""
        if (node, signed) not in self._written:
            self._written[node, signed] = self._rewritten(node, signed)
        return self._written[node, signed]

    def _rewritten(self, node: sp.Expr, signed: frozenset[Signed]) -> sp.Expr:
        if not self.equations.varies(node) and names_in(node).isdisjoint(self.rates):
            is_computed = names_in(node) & self.equations.names.clocks or node.has(*PIECEWISE)
            return _name(self.inputs, "input", node) if is_computed else node
        if isinstance(node, IfLess):
            switch = _name(self.inputs, "input", IfLess(*node.args[:2], 1, 0))
            self.switches.append(switch.name)
            branches = (self.written(part, signed | self.in_use(part)) for part in node.args[2:])
            return IfLess(0, switch, *branches)
        signs = [sign for sign in (1, -1) if (node, sign) in signed]
        total = self._long_part(node)
        if not signs and (total, 0) in signed:
            symbol = _name(self.lifted, "total", self._with_arguments(total, signed))
            self.totals.add(symbol.name)
            return symbol + self.written(node - total, signed)
        new = self._with_arguments(node, signed)
        return signs[0] * _name(self.lifted, "positive", signs[0] * new) if signs else new

    def _with_arguments(self, node: sp.Expr, signed: frozenset[Signed]) -> sp.Expr:
        return node.func(*(self.written(part, signed) for part in node.args)) if node.args else node


def _name(table: dict[str, sp.Expr], kind: str, expression: sp.Expr) -> sp.Symbol:
    """The symbol under which `table` holds `expression`, which is added if it is new."""
    for name, known in table.items():
        if known == expression and name.startswith(f"@{kind}"):
            return sp.Symbol(name)
    symbol = internal(f"{kind}_{len(table)}")
    table[symbol.name] = expression
    return symbol
