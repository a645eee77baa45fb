"""Open access as a harvest rule: each control grows until its rent is gone.

With diminishing returns, a control grows while its last unit pays, and while the stock that it
leaves would still repay a first unit. Where returns increase, it grows while it profits on average
in both years. The controls are found in turn, by bisection inside the compiled year. They respond
to the true stock, with no observation error.
"""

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

LARGEST_CONTROL = 1e3  # times its typical size: where a rule's search for a control ends


def open_access(model: Model) -> Rule:
    """Return the rule of open access. The model needs a payoff that can be differentiated."""
    equations = model.equations
    (payoff,) = smooth(model, model.need_payoff())
    scales = scales_of(model)
    typical_point = model.held_at(dict(zip(equations.variable_names, scales.variables / 2)))

    def states_after(controls: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        """Return each state one step later, under these `controls`."""
        return {
            state.symbol: equations.following(state).xreplace(controls)
            for state in equations.states
        }

    def marginal_rent(
        control: Control, scale: float, chosen: Mapping[sp.Symbol, sp.Expr], level: sp.Expr
    ) -> sp.Expr:
        """Return the lesser of what the last unit pays now and what a first unit would next year.

        A trace is added, so that a unit that just breaks even is taken.
        """
        margin = payoff.diff(control.symbol)
        controls = {**chosen, control.symbol: level}
        first_units = dict.fromkeys(chosen, sp.Float(tolerances.ROUNDING * scale))
        next_states = states_after(controls)
        margin_now = margin.xreplace(controls)
        margin_next = margin.xreplace(first_units | next_states)
        return Least(margin_now, margin_next) + tolerances.EXACT * scales.payoff / scale

    def total_rent(
        control: Control, chosen: Mapping[sp.Symbol, sp.Expr], level: sp.Expr
    ) -> sp.Expr:
        """Return what `level` earns over none, or -1 unless it would gain next year as well."""
        controls = {**chosen, control.symbol: level}
        rent_now = payoff.xreplace(controls) - payoff.xreplace(chosen)
        next_states = states_after(controls)
        payoff_next = payoff.xreplace(controls | next_states)
        rent_next = payoff_next - payoff.xreplace(dict(chosen) | next_states)
        return IfLess(0, rent_next, rent_now, -1)

    def rule(year: Year, _: Seen) -> dict[str, sp.Expr]:
        chosen = {control.symbol: sp.S.Zero for control in equations.controls}
        for control, scale in zip(equations.controls, scales.controls):
            available = ceiling(equations, control).xreplace(chosen)
            high = Least(available, sp.Float(LARGEST_CONTROL * scale))
            low = control.lower.xreplace(chosen)
            curvature = evaluate(without_lags(payoff.diff(control.symbol, 2)), typical_point)
            has_increasing_returns = curvature * scale**2 > tolerances.ZERO * scales.payoff
            if has_increasing_returns:
                level = last_positive(year, partial(total_rent, control, chosen), low, high)
            else:
                level = largest(year, partial(marginal_rent, control, scale, chosen), low, high)
            chosen[control.symbol] = level
        return {symbol.name: value for symbol, value in chosen.items()}

    return rule
