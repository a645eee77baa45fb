"""In words: where an optimal path goes, and why a steady state is optimal or not."""

from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.steady.destination import Cycle, Destination
from bioecon.optimum.steady.search import Point
from bioecon.optimum.steady.verdict import Verdict
from bioecon.output.terminal import number

_PLAIN = {
    "trapped": "The stock is extinct, and no control that was tried moves it.",
    "peak": "Proved: the payoff is at its peak, so a larger stock would add nothing and its "
    "shadow price is 0.",
    "concave": "Proved: at these shadow prices the Hamiltonian is concave over every feasible "
    "path, and transversality holds (Mangasarian).",
    "fastest": "Proved: the control enters linearly, so this is a singular arc, and the most rapid "
    "approach to it is optimal from any stock.",
    "unbeaten": "Evidence, not proof: the second-order condition holds, and a search from several "
    "starts found no better path.",
    "limit": "The optimal path tends to extinction, where shadow prices are undefined (numerical "
    "evidence).",
    "ruin": "The optimal path tends to extinction, but never arrives: staying there would pay "
    "minus infinity.",
    "short": "No sufficient condition holds, and the budget of work allows no path that is long "
    "enough to test it.",
    "failed": "No sufficient condition holds, and the search for a better path failed.",
    "kink": "A better path was found only with a kink relaxed, so it may not be a true one.",
}
_NEUTRAL = {
    "extinction": "zero",
    "extinct": "gone",
    "harvests": "controls",
}  # for what is no harvest
TIMING = (
    "The pulses come from the timing: in continuous time, with each period's change as a `rate` in "
    "place of `next`, no small pulse gains."
)
_DEPARTURES = {
    "steady": "moves to another steady state",
    "unsettled": "leaves it",
    "extinction": "drives the stock to extinction",
}


def course(model: Model, goes: Destination) -> str:
    """Follows "the optimum"."""
    if goes.cycle:
        return f"follows {_cycle(goes.cycle, model)}"
    if goes.kind == "steady" and goes.point:
        return f"settles at the {goes.point.kind} steady state"
    if goes.kind == "unsettled":
        return f"has not settled after {model.time().whole_years(goes.index)} years"
    if goes.left is None:
        how = f"drives the stock to {_end(model)}: under {tolerances.EXTINCT:.2%}"
    else:
        how = f"draws the stock slowly towards {_end(model)}: {goes.left:.1%}"
    return f"{how} is left by year {goes.year:.0f}"


def _end(model: Model) -> str:
    return "extinction" if model.is_harvest else "zero"


def _cycle(cycle: Cycle, model: Model) -> str:
    harvested = model.is_harvest
    years = f"{model.time().years(cycle.period):.3g}"
    name = "pulse fishing" if cycle.has_closures else "uneven harvests"
    sizes = cycle.stocks
    name = name if harvested else "pulses" if cycle.has_closures else "swings"
    if sizes is None:
        return f"{name}, with a peak about every {years} years"
    shown = ", ".join(number(size, 3) for size in sizes)
    if cycle.period > 6:
        shown = f"{number(sizes.min(), 3)} to {number(sizes.max(), 3)}"
    ending = ", then one large harvest" * (cycle.single and harvested)
    return f"a {years}-year cycle of {name} (stock {shown}{ending})"


def reason(model: Model, point: Point, verdict: Verdict, harvested: bool = True) -> str:
    words = _reason(model, point, verdict, harvested) + f" {TIMING}" * verdict.by_timing
    for own, plain in () if model.is_harvest else _NEUTRAL.items():
        words = words.replace(own, plain)
    return words


def _reason(model: Model, point: Point, verdict: Verdict, harvested: bool) -> str:
    """A negative price is odd only for a stock that is `harvested`, and not for a pest."""
    if verdict.test in _PLAIN:
        return _PLAIN[verdict.test]
    negative = [name for name, price in point.shadows.items() if price < 0 and harvested]
    cause = f"The shadow price of {negative[0]} is negative. " if negative else ""
    if rival := verdict.rival:
        if rival.kind == "satiated" and negative:
            cause = f"{cause[:-2]}: the harvest is past the point where it pays. "
        which = f"the {rival.kind}" if rival.kind != point.kind else "another"
        return f"{cause}Switching to the harvests of {which} state earns more."
    cause += "The second-order condition fails. " * (verdict.gaining_period is not None)
    if verdict.test == "wave" and (years := verdict.gaining_period):
        wave = (
            "a slow drift away"
            if years > 100
            else f"a small cycle of about {number(years, 2 if years < 1 else 1)} years"
        )
        return f"{cause}It gains from {wave}."
    better = "rests the stock, then takes another state's harvests,"
    if goes := verdict.destination:
        better = _DEPARTURES.get(goes.kind) or course(model, goes)
    return f"{cause}A path that {better} earns more."
