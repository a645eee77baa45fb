"""The rule of open access."""

from collections.abc import Mapping
from functools import partial

import sympy as sp

from bioecon.compile.functions import IfLess, Least
from bioecon.compile.tape import evaluate
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.taking import largest, last_positive
from bioecon.dynamics.year import Year, ceiling
from bioecon.model.model import Model
from bioecon.model.variables import Control, without_lags
from bioecon.numerics import tolerances
from bioecon.optimum.smooth import smooth
from bioecon.policy.protocol import Rule, Seen


def open_access(model: Model) -> Rule:
    equations = model.equations
    (payoff,) = smooth(model, model.need_payoff())
    scales = scales_of(model)
    typical = model.held_at(dict(zip(equations.variable_names, scales.variables / 2)))

    def pays(
        control: Control, unit: float, chosen: Mapping[sp.Symbol, sp.Expr], level: sp.Expr
    ) -> sp.Expr:
        """Positive if the last unit pays now, and a first unit would pay next year."""
        margin = payoff.diff(control.symbol)
        now = {**chosen, control.symbol: level}
        idle = dict.fromkeys(chosen, sp.Float(tolerances.ROUNDING * unit))
        following = {
            state.symbol: equations.following(state).xreplace(now) for state in equations.states
        }
        return (
            Least(margin.xreplace(now), margin.xreplace(idle | following))
            + tolerances.EXACT * scales.payoff / unit
        )

    def profits(control: Control, chosen: Mapping[sp.Symbol, sp.Expr], level: sp.Expr) -> sp.Expr:
        """Positive if this much earns more than none, now and from the stock that it leaves."""
        now = {**chosen, control.symbol: level}
        rent = payoff.xreplace(now) - payoff.xreplace(chosen)
        following = {
            state.symbol: equations.following(state).xreplace(now) for state in equations.states
        }
        later = payoff.xreplace(now | following) - payoff.xreplace(dict(chosen) | following)
        return IfLess(0, later, rent, -1)

    def rule(year: Year, _: Seen) -> dict[str, sp.Expr]:
        chosen = {control.symbol: sp.S.Zero for control in equations.controls}
        for control, unit in zip(equations.controls, scales.controls):
            top = Least(ceiling(equations, control).xreplace(chosen), sp.Float(1e3 * unit))
            low = control.lower.xreplace(chosen)
            bend = without_lags(payoff.diff(control.symbol, 2))
            if evaluate(bend, typical) * unit**2 > tolerances.ZERO * scales.payoff:
                level = last_positive(year, partial(profits, control, chosen), low, top)
            else:
                level = largest(year, partial(pays, control, unit, chosen), low, top)
            chosen[control.symbol] = level
        return {symbol.name: value for symbol, value in chosen.items()}

    return rule
