"""`abs`, `min` and `max`, rewritten without a kink.

In the payoff or an equation of motion, each becomes a control z of its own:

    max(a, b):  z >= a, z >= b        min(a, b):  z <= a, z <= b        abs(a) = max(a, -a)

That relaxes the problem, since z may leave the value that it stands for. If the relaxed optimum
has no need to, it is the true optimum. A limit like max(a, b) <= c is simply two limits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce

import sympy as sp

from bioecon import limits
from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least, Magnitude, Remainder, nodes
from bioecon.errors import InputError, listing, quote
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.recast import Recast
from bioecon.model.variables import Control, State, bases_in, internal, names_in
from bioecon.optimum.domain import Domain, bounds
from bioecon.optimum.smooth import settled

KINK = internal("kink_").name  # begins the name of each new control
_VALUE = internal("value of a kink")
_FIX = "If it only guards a value, drop it or make it a bound. If not, smooth it, or use `policy`."


class Inexact(InputError):
    """Two inequalities cannot replace a kink."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Relaxed(Recast):
    kinks: dict[str, sp.Expr]  # what each new control stands for, as the user wrote it

    @cached_property
    def doubtful(self) -> list[sp.Expr]:
        """Those that are not proved to stay at their true values, wherever the others may be."""
        return [kink for name, kink in self.kinks.items() if not self._is_held(name)]

    def _is_held(self, name: str) -> bool:
        """Whether leaving it moves no state, adds no payoff, and frees no kink around it."""
        symbol = sp.Symbol(name)
        equations = self.equations
        if any(state.motion.has(symbol) for state in equations.states):
            return False
        gains = [self.need_payoff()]
        for outer in (one for one in equations.controls if one.stands_for is not None):
            gains += [-_direction(outer.stands_for) * side for side in _sides(outer.stands_for)]
        slopes = (_direction(self.kinks[name]) * derivative(gain, symbol) for gain in gains)
        return all(Domain(self).span(slope)[1] <= 0 for slope in slopes)

    def refusal(self, cause: str = "") -> InputError:
        """For when the relaxed optimum is not a true one, or there is none."""
        kink = (self.doubtful or [*self.kinks.values()])[0]
        return _gains_by_leaving(self, kink, cause)


def _gains_by_leaving(model: Model, kink: sp.Expr, cause: str = "") -> InputError:
    less = "less" if isinstance(kink, Least) else "more"
    changed = [f"{n} = {model.parameters[n]:g}" for n in sorted(model.fixed & {*model.parameters})]
    case = f", with {listing(changed, 4)}" if changed else ""
    return Inexact(
        f"{model.name}{case}: {quote(kink)} has a kink that two inequalities cannot replace: "
        f"{cause or f'an optimum would gain if it could be {less} than its true value'}. {_FIX}"
    )


def relaxed(
    model: Model, constraints: Sequence[Constraint] = ()
) -> tuple[Model, tuple[Constraint, ...]]:
    """The model and the further `constraints`, without those kinks. Most have none to lose."""
    if not _has_kinks(model.equations, tuple(constraints)):
        return model, tuple(constraints)
    writer = _Writer(model)
    equations = model.equations
    further = writer.split_all(constraints)
    stated = writer.split_all(equations.constraints)
    controls = [writer.with_plain_bounds(control) for control in equations.controls]
    parts = settled(model, model.need_payoff(), *(state.motion for state in equations.states))
    parts = _merged(equations, parts)
    payoff, *motions = writer.without_kinks(parts, [*further, *stated], controls)
    rewritten = _rebuilt(
        equations,
        tuple(replace(state, motion=one) for state, one in zip(equations.states, motions)),
        (*controls, *writer.controls),
        payoff,
        (*stated, *writer.caps),
    )
    writer.refuse_gains(parts[0], parts[1:])
    return Relaxed.of(model, rewritten, kinks=writer.kinks), further


@lru_cache(maxsize=64)
def _has_kinks(equations: Equations, constraints: tuple[Constraint, ...]) -> bool:
    limited = [*bounds(equations), *equations.constraints, *constraints]
    parts = [equations.payoff or sp.S.Zero, *(state.motion for state in equations.states)]
    return bool(_kinks_in(equations, *parts, *(limit.expression for limit in limited)))


@lru_cache(maxsize=64)
def _rebuilt(
    equations: Equations,
    states: tuple[State, ...],
    controls: tuple[Control, ...],
    payoff: sp.Expr,
    constraints: tuple[Constraint, ...],
) -> Equations:
    """Cases of a sweep that are rewritten alike share their equations, and so their program."""
    return replace(
        equations, states=states, controls=controls, payoff=payoff, constraints=constraints
    )


def _kinks_in(equations: Equations, *expressions: sp.Expr) -> list[sp.Expr]:
    """Inner ones come first."""
    kinds = (Least, Greatest, Magnitude)
    return [n for n in nodes(expressions) if isinstance(n, kinds) and equations.varies(n)]


def _sides(kink: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return (kink.args[0], -kink.args[0]) if isinstance(kink, Magnitude) else kink.args


def _direction(kink: sp.Expr) -> int:
    """1 if it is the greater of its sides, and -1 if the less."""
    return -1 if isinstance(kink, Least) else 1


def _merged(equations: Equations, parts: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """With kinks at one place written as one, like the min(H, 50) and max(H - 50, 0) of a tax.

    Each is the mean of its sides, plus or minus half of the distance between them.
    """
    distances: dict[sp.Expr, sp.Expr] = {}
    written = {}
    for kink in _kinks_in(equations, *parts):
        first, second = _sides(kink)
        if (gap := first - second) in distances:
            written[kink] = (first + second + _direction(kink) * distances[gap]) / 2
        else:
            distances[gap] = distances[-gap] = _direction(kink) * (2 * kink - first - second)
    return tuple(part.xreplace(written) for part in parts)


class _Writer:
    """Rewrites one model's expressions, and collects the controls and limits that they need."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.equations = model.equations
        self.domain = Domain(model)
        self.kinks: dict[str, sp.Expr] = {}
        self.controls: list[Control] = []
        self.caps: list[Constraint] = []

    def _effect(self, kink: sp.Expr, expression: sp.Expr) -> tuple[float, float]:
        """The range of the slope of `expression`, as the kink moves away from its other side."""
        opened = expression.xreplace({kink: _VALUE})
        tests = [
            sp.Tuple(*n.args[:2]) for n in nodes([opened]) if isinstance(n, IfLess | Remainder)
        ]
        if any(test.has(_VALUE) for test in tests):  # it moves a jump
            return -math.inf, math.inf
        slope = derivative(opened, _VALUE).xreplace({_VALUE: kink})
        return self.domain.span(_direction(kink) * slope)

    def _only_side(self, kink: sp.Expr) -> sp.Expr | None:
        """The side that it always takes, if the bounds decide that."""
        first, second = _sides(kink)
        sign = _direction(kink) * self.domain.sign(first - second)
        return None if not sign else first if sign > 0 else second

    def split(self, slack: sp.Expr, text: str) -> list[sp.Expr]:
        """Expressions without kinks, of which `slack` is the least."""
        (slack,) = settled(self.model, slack)
        found: list[sp.Expr] = []
        waiting = [slack]
        while waiting:
            limits.count(f"the number of cases of {quote(text)}", len(found), limits.KINK_CASES, 0)
            one = waiting.pop(0)
            if not (kinks := _kinks_in(self.equations, one)):
                found.append(one)
            elif kink := next((k for k in kinks[::-1] if self._effect(k, one)[1] <= 0), None):
                waiting[:0] = [one.xreplace({kink: side}) for side in _sides(kink)]
            elif (side := self._only_side(kinks[0])) is not None:
                waiting.insert(0, one.xreplace({kinks[0]: side}))
            else:
                raise InputError(
                    f"{self.model.name}: {quote(kinks[-1])} has a kink, and {quote(text)} does not "
                    "come to a limit on both of its sides. It may hold for either, so solve for "
                    "each in turn, or use `policy`."
                )
        return found

    def split_all(self, constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
        """An equality keeps its kink, and is refused later."""
        return tuple(
            replace(limit, expression=slack)
            for limit in constraints
            for slack in (
                [limit.expression] if limit.equality else self.split(limit.expression, limit.text)
            )
        )

    def with_plain_bounds(self, control: Control) -> Control:
        """With its `max` as the least of smooth ones, and its `min` as the greatest."""
        name = control.name
        lower = control.lower
        upper = control.upper
        if _kinks_in(self.equations, lower):
            lower = reduce(Greatest, [-one for one in self.split(-lower, f"{name} >= {lower}")])
        if upper is not None and _kinks_in(self.equations, upper):
            upper = reduce(Least, self.split(upper, f"{name} <= {upper}"))
        return replace(control, lower=lower, upper=upper)

    def without_kinks(
        self, parts: Sequence[sp.Expr], stated: Sequence[Constraint], controls: Sequence[Control]
    ) -> list[sp.Expr]:
        """The payoff and the motions. The limits and `controls` show what else a control does."""
        elsewhere = [limit.expression for limit in stated]
        elsewhere += [b for one in controls for b in (one.lower, one.upper) if b is not None]
        written: dict[sp.Expr, sp.Expr] = {}
        for kink in _kinks_in(self.equations, *parts):
            first, second = (side.xreplace(written) for side in _sides(kink))
            if all(self._effect(kink, part) == (0, 0) for part in parts):
                written[kink] = first  # these parameters switch it off
            elif (side := self._only_side(kink)) is not None:
                written[kink] = side.xreplace(written)
            elif (side := self._chosen_side(kink, [*parts, *elsewhere])) is not None:
                written[kink] = side
                slack = _direction(kink) * (2 * side - first - second)
                self.caps.append(Constraint(f"the kink of {kink}", slack, waits=False))
            else:
                written[kink] = self._new_control(kink, first, second)
        return [part.xreplace(written) for part in parts]

    def _chosen_side(self, kink: sp.Expr, everywhere: Sequence[sp.Expr]) -> sp.Expr | None:
        """The side a of min(a, b), if a control that does nothing else can always keep it below b.

        To go past b then changes nothing, so a <= b loses nothing.
        """
        if not isinstance(kink, Least) or _kinks_in(self.equations, *kink.args):
            return None
        others = bases_in(*(part.xreplace({kink: _VALUE}) for part in everywhere))
        for side, cap in (kink.args, kink.args[::-1]):
            own = names_in(side) - others - bases_in(cap)
            for control in (one for one in self.equations.controls if one.name in own):
                if control.lower.is_infinite:
                    continue
                if self.domain.sign(cap - side.xreplace({control.symbol: control.lower})) > 0:
                    return side
        return None

    def _new_control(self, kink: sp.Expr, first: sp.Expr, second: sp.Expr) -> sp.Symbol:
        name = f"{KINK}{len(self.controls)}"
        if isinstance(kink, Least):
            value = upper = Least(first, second)
            lower = sp.S.Zero if self.domain.sign(kink) > 0 else -sp.oo
        else:
            value = lower = Greatest(first, second)
            upper = None
        self.kinks[name] = kink
        self.controls.append(
            Control(
                name=name,
                label=str(kink),
                lower=lower,
                upper=upper,
                share=sp.S.Zero,
                previous=None,
                stands_for=value,
            )
        )
        return sp.Symbol(name)

    def refuse_gains(self, payoff: sp.Expr, motions: Sequence[sp.Expr]) -> None:
        """Refuse a kink that stands in the payoff alone, if the payoff surely gains by leaving."""
        for kink in self.kinks.values():
            low, high = self._effect(kink, payoff)
            if low >= 0 and high > 0 and not any(motion.has(kink) for motion in motions):
                raise _gains_by_leaving(self.model, kink)
