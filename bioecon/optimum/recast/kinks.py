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
_PLACEHOLDER = internal("value of a kink")  # takes a kink's place, to show what depends on it
_FIX = "If it only guards a value, drop it or make it a bound. If not, smooth it, or use `policy`."


class Inexact(InputError):
    """The error for a kink that two inequalities cannot replace."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Relaxed(Recast):
    """A model whose kinks have been replaced by smooth expressions, controls and limits."""

    kinks: dict[str, sp.Expr]  # what each new control stands for, as the user wrote it

    @cached_property
    def doubtful(self) -> list[sp.Expr]:
        """The kinks not proved to stay at their true values, wherever the others may be."""
        return [kink for name, kink in self.kinks.items() if not self._is_exact(name)]

    def _is_exact(self, name: str) -> bool:
        """Return whether the control `name` is proved to gain nothing by leaving its true value.

        To leave it must move no state, add no payoff, and loosen the bounds of no kink around it.
        """
        symbol = sp.Symbol(name)
        equations = self.equations
        if any(state.motion.has(symbol) for state in equations.states):
            return False
        gains = [self.need_payoff()]
        for control in equations.controls:
            outer = control.stands_for
            if outer is not None:
                gains += [-_direction(outer) * side for side in _sides(outer)]
        slopes = (_direction(self.kinks[name]) * derivative(gain, symbol) for gain in gains)
        return all(Domain(self).span(slope)[1] <= 0 for slope in slopes)

    def refusal(self, cause: str = "") -> InputError:
        """Return the error to raise when the relaxed optimum is not a true one, or is not found."""
        suspects = self.doubtful or list(self.kinks.values())
        return _inexact_error(self, suspects[0], cause)


def _inexact_error(model: Model, kink: sp.Expr, cause: str = "") -> InputError:
    """Return the error that blames `kink`, naming any parameters that the user has changed."""
    if not cause:
        side = "less" if isinstance(kink, Least) else "more"
        cause = f"an optimum would gain if it could be {side} than its true value"
    changed = sorted(model.fixed & set(model.parameters))
    settings = [f"{name} = {model.parameters[name]:g}" for name in changed]
    case = f", with {listing(settings, 4)}" if settings else ""
    return Inexact(
        f"{model.name}{case}: {quote(kink)} has a kink that two inequalities cannot replace: "
        f"{cause}. {_FIX}"
    )


def relaxed(
    model: Model, constraints: Sequence[Constraint] = ()
) -> tuple[Model, tuple[Constraint, ...]]:
    """Return the model and the further `constraints`, with `abs`, `min` and `max` rewritten.

    Most models have no such kink and are returned unchanged. Any other comes back as `Relaxed`.
    """
    equations = model.equations
    if not _has_kinks(equations, tuple(constraints)):
        return model, tuple(constraints)
    rewriter = _Rewriter(model)
    further = rewriter.split_constraints(constraints)
    stated = rewriter.split_constraints(equations.constraints)
    controls = [rewriter.split_bounds(control) for control in equations.controls]

    # The payoff comes first among these parts, and then each state's motion.
    parts = settled(model, model.need_payoff(), *(state.motion for state in equations.states))
    parts = _merge_kinks(equations, parts)
    smooth_parts = rewriter.replace_kinks(parts, [*further, *stated], controls)
    states = tuple(
        replace(state, motion=motion) for state, motion in zip(equations.states, smooth_parts[1:])
    )
    rewritten = _shared_equations(
        equations,
        states,
        (*controls, *rewriter.new_controls),
        smooth_parts[0],
        (*stated, *rewriter.new_constraints),
    )
    rewriter.refuse_sure_gains(parts[0], parts[1:])
    return Relaxed.of(model, rewritten, kinks=rewriter.kinks), further


@lru_cache(maxsize=64)
def _has_kinks(equations: Equations, constraints: tuple[Constraint, ...]) -> bool:
    """Return whether the payoff, a motion, a bound or any constraint has a kink in a variable."""
    every_limit = [*bounds(equations), *equations.constraints, *constraints]
    parts = [equations.payoff or sp.S.Zero, *(state.motion for state in equations.states)]
    return bool(_kinks_in(equations, *parts, *(limit.expression for limit in every_limit)))


@lru_cache(maxsize=64)
def _shared_equations(
    equations: Equations,
    states: tuple[State, ...],
    controls: tuple[Control, ...],
    payoff: sp.Expr,
    constraints: tuple[Constraint, ...],
) -> Equations:
    """Return the equations with these parts replaced.

    Cases of a sweep that are rewritten alike get the same object, and so share their program.
    """
    return replace(
        equations, states=states, controls=controls, payoff=payoff, constraints=constraints
    )


def _kinks_in(equations: Equations, *expressions: sp.Expr) -> list[sp.Expr]:
    """Return each `abs`, `min` and `max` of a state or a control, with the inner ones first."""
    return [
        node
        for node in nodes(expressions)
        if isinstance(node, (Least, Greatest, Magnitude)) and equations.varies(node)
    ]


def _sides(kink: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return the two expressions between which a kink chooses. Those of abs(a) are a and -a."""
    return (kink.args[0], -kink.args[0]) if isinstance(kink, Magnitude) else kink.args


def _direction(kink: sp.Expr) -> int:
    """Return 1 if the kink is the greater of its sides, and -1 if it is the lesser.

    That is also the direction in which the control that stands for it can leave its true value.
    """
    return -1 if isinstance(kink, Least) else 1


def _merge_kinks(equations: Equations, parts: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """Write kinks at one place in terms of the first, like min(H, 50) and max(H - 50, 0) in a tax.

    A kink with the sides a and b is (a + b + |a - b|)/2 or (a + b - |a - b|)/2. So kinks with the
    same a - b, or its negative, can share one expression for |a - b|.
    """
    distances: dict[sp.Expr, sp.Expr] = {}  # from a - b to |a - b|
    replacements = {}
    for kink in _kinks_in(equations, *parts):
        first, second = _sides(kink)
        gap = first - second
        if gap in distances:
            replacements[kink] = (first + second + _direction(kink) * distances[gap]) / 2
        else:
            distance = _direction(kink) * (2 * kink - first - second)
            distances[gap] = distance
            distances[-gap] = distance
    return tuple(part.xreplace(replacements) for part in parts)


class _Rewriter:
    """The rewriting of one model's expressions, with the controls and limits that it has added."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.equations = model.equations
        self.domain = Domain(model)
        self.kinks: dict[str, sp.Expr] = {}  # by the name of the control that stands for each
        self.new_controls: list[Control] = []
        self.new_constraints: list[Constraint] = []

    def _slope_range(self, kink: sp.Expr, expression: sp.Expr) -> tuple[float, float]:
        """Return the range of the slope of `expression`, as a `max` rises or a `min` falls.

        The range is unbounded if the kink moves a jump, in the test of a `where` or a remainder.
        """
        opened = expression.xreplace({kink: _PLACEHOLDER})
        jumps = [node for node in nodes([opened]) if isinstance(node, IfLess | Remainder)]
        if any(sp.Tuple(*jump.args[:2]).has(_PLACEHOLDER) for jump in jumps):
            return -math.inf, math.inf
        slope = derivative(opened, _PLACEHOLDER).xreplace({_PLACEHOLDER: kink})
        return self.domain.span(_direction(kink) * slope)

    def _only_side(self, kink: sp.Expr) -> sp.Expr | None:
        """Return the side that the kink always takes, or None if the bounds do not decide that."""
        first, second = _sides(kink)
        sign = _direction(kink) * self.domain.sign(first - second)
        if not sign:
            return None
        return first if sign > 0 else second

    def _split_slack(self, slack: sp.Expr, text: str) -> list[sp.Expr]:
        """Return expressions without kinks, of which `slack` is the least.

        So slack >= 0 holds just where all of them do. Raise InputError, quoting the limit's `text`,
        if it needs only one side of a kink to hold, as max(a, b) >= 0 does.
        """
        (slack,) = settled(self.model, slack)
        smooth_cases: list[sp.Expr] = []
        waiting = [slack]
        while waiting:
            counted = f"the number of cases of {quote(text)}"
            limits.count(counted, len(smooth_cases), limits.KINK_CASES, 0)
            case = waiting.pop(0)
            kinks = _kinks_in(self.equations, case)
            if kinks:
                waiting = self._remove_one_kink(case, kinks, text) + waiting
            else:
                smooth_cases.append(case)
        return smooth_cases

    def _remove_one_kink(self, slack: sp.Expr, kinks: list[sp.Expr], text: str) -> list[sp.Expr]:
        """Return one or two expressions, without one of the `kinks`, of which `slack` is the least.

        A slack that never rises with a `max`, or never falls with a `min`, is the lesser of its
        values on the two sides. Failing that, the bounds must decide the innermost kink.
        """
        for kink in reversed(kinks):
            _, steepest = self._slope_range(kink, slack)
            if steepest <= 0:
                return [slack.xreplace({kink: side}) for side in _sides(kink)]
        only_side = self._only_side(kinks[0])
        if only_side is None:
            raise InputError(
                f"{self.model.name}: {quote(kinks[-1])} has a kink, and {quote(text)} does not "
                "amount to limits that must all hold. It may hold for either, so solve for "
                "each in turn, or use `policy`."
            )
        return [slack.xreplace({kinks[0]: only_side})]

    def split_constraints(self, constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
        """Split each inequality into smooth ones. An equality keeps its kink, to be refused."""
        split = []
        for limit in constraints:
            if limit.equality:
                split.append(limit)
            else:
                slacks = self._split_slack(limit.expression, limit.text)
                split += [replace(limit, expression=slack) for slack in slacks]
        return tuple(split)

    def split_bounds(self, control: Control) -> Control:
        """Rewrite a control's `max` as the least of smooth bounds, and its `min` as the greatest.

        `bounds` then makes a separate limit of each.
        """
        name = control.name
        lower = control.lower
        upper = control.upper
        if _kinks_in(self.equations, lower):
            negated = self._split_slack(-lower, f"{name} >= {lower}")
            lower = reduce(Greatest, [-bound for bound in negated])
        if upper is not None and _kinks_in(self.equations, upper):
            upper = reduce(Least, self._split_slack(upper, f"{name} <= {upper}"))
        return replace(control, lower=lower, upper=upper)

    def replace_kinks(
        self,
        parts: Sequence[sp.Expr],
        constraints: Sequence[Constraint],
        controls: Sequence[Control],
    ) -> list[sp.Expr]:
        """Return the `parts`, which are the payoff and the motions, without their kinks.

        A kink becomes one of its sides where that loses nothing, and otherwise a new control. The
        `constraints`, and the bounds of the `controls`, show what else a control does.
        """
        everywhere = [*parts, *(limit.expression for limit in constraints)]
        for control in controls:
            everywhere += [bound for bound in (control.lower, control.upper) if bound is not None]
        replacements: dict[sp.Expr, sp.Expr] = {}
        for kink in _kinks_in(self.equations, *parts):
            first, second = (side.xreplace(replacements) for side in _sides(kink))
            if all(self._slope_range(kink, part) == (0, 0) for part in parts):
                replacements[kink] = first  # these parameters switch it off
            elif (side := self._only_side(kink)) is not None:
                replacements[kink] = side.xreplace(replacements)
            elif (side := self._controlled_side(kink, everywhere)) is not None:
                replacements[kink] = side
                slack = _direction(kink) * (2 * side - first - second)
                self.new_constraints.append(Constraint(f"the kink of {kink}", slack, waits=False))
            else:
                replacements[kink] = self._add_control(kink, first, second)
        return [part.xreplace(replacements) for part in parts]

    def _controlled_side(self, kink: sp.Expr, everywhere: Sequence[sp.Expr]) -> sp.Expr | None:
        """Return the side a of min(a, b), if a control that does nothing else can keep it below b.

        To go past b then changes nothing, so the constraint a <= b loses nothing. `everywhere`
        holds all the expressions in which the control might do something else.
        """
        if not isinstance(kink, Least) or _kinks_in(self.equations, *kink.args):
            return None
        used_elsewhere = bases_in(*(part.xreplace({kink: _PLACEHOLDER}) for part in everywhere))
        for side, cap in (kink.args, kink.args[::-1]):
            used_only_here = names_in(side) - used_elsewhere - bases_in(cap)
            for control in self.equations.controls:
                if control.name not in used_only_here or control.lower.is_infinite:
                    continue
                side_at_min = side.xreplace({control.symbol: control.lower})
                if self.domain.sign(cap - side_at_min) > 0:
                    return side
        return None

    def _add_control(self, kink: sp.Expr, first: sp.Expr, second: sp.Expr) -> sp.Symbol:
        """Add a control for `kink`, bounded by its two rewritten sides, and return its symbol."""
        name = f"{KINK}{len(self.new_controls)}"
        if isinstance(kink, Least):
            true_value = Least(first, second)
            lower = sp.S.Zero if self.domain.sign(kink) > 0 else -sp.oo
            upper = true_value
        else:
            true_value = Greatest(first, second)
            lower = true_value
            upper = None
        self.kinks[name] = kink
        self.new_controls.append(
            Control(
                name=name,
                label=str(kink),
                lower=lower,
                upper=upper,
                share=sp.S.Zero,
                previous=None,
                stands_for=true_value,
            )
        )
        return sp.Symbol(name)

    def refuse_sure_gains(self, payoff: sp.Expr, motions: Sequence[sp.Expr]) -> None:
        """Raise Inexact if a kink moves no state, and the payoff surely gains by leaving it."""
        for kink in self.kinks.values():
            low, high = self._slope_range(kink, payoff)
            if low >= 0 and high > 0 and not any(motion.has(kink) for motion in motions):
                raise _inexact_error(self.model, kink)
