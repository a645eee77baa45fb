"""The sentences that say where an optimal path goes, and why a steady state is optimal or not."""

import re

from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.steady.destination import Cycle, Destination
from bioecon.optimum.steady.search import Point
from bioecon.optimum.steady.verdict import Verdict
from bioecon.output.terminal import number

# The reasons that are the same for every model, by the test that decided the verdict.
_FIXED_REASONS = {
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
# For a model that is no harvest, these words are replaced, in this order.
_NEUTRAL_WORDS = {"extinction": "zero", "extinct": "gone", "harvests": "controls"}
PULSES_BY_TIMING = (
    "The pulses come from the timing: in continuous time, with each period's change as a `rate` in "
    "place of `next`, no small pulse gains."
)
# What a better path does when it leaves a steady state, by the kind of its destination.
_DEPARTURES = {
    "steady": "moves to another steady state",
    "unsettled": "leaves it",
    "extinction": "drives the stock to extinction",
}
LONGEST_LISTED_CYCLE = 6  # in periods; for a longer cycle, only the range of the stock is given
SLOW_DRIFT_YEARS = 100  # a perturbation with a longer period than this is called a drift


def describe_destination(model: Model, destination: Destination) -> str:
    """Return where a path goes, as a phrase that can follow "the optimum"."""
    if destination.cycle:
        return f"follows {_describe_cycle(model, destination.cycle)}"
    if destination.kind == "steady" and destination.point:
        return f"settles at the {destination.point.kind} steady state"
    if destination.kind == "unsettled":
        return f"has not settled after {model.time().whole_years(destination.index)} years"
    end = "extinction" if model.is_harvest else "zero"
    if destination.left is None:
        decline = f"drives the stock to {end}: under {tolerances.EXTINCT:.2%}"
    else:
        decline = f"draws the stock slowly towards {end}: {destination.left:.1%}"
    return f"{decline} is left by year {destination.year:.0f}"


def _describe_cycle(model: Model, cycle: Cycle) -> str:
    """Return words like "a 3-year cycle of pulse fishing (stock 10, 14, 19)"."""
    years = f"{model.time().years(cycle.period):.3g}"
    if model.is_harvest:
        name = "pulse fishing" if cycle.has_closures else "uneven harvests"
    else:
        name = "pulses" if cycle.has_closures else "swings"
    if cycle.stocks is None:
        return f"{name}, with a peak about every {years} years"
    if cycle.period > LONGEST_LISTED_CYCLE:
        stocks = f"{number(cycle.stocks.min(), 3)} to {number(cycle.stocks.max(), 3)}"
    else:
        stocks = ", ".join(number(size, 3) for size in cycle.stocks)
    ending = ", then one large harvest" if cycle.single and model.is_harvest else ""
    return f"a {years}-year cycle of {name} (stock {stocks}{ending})"


def reason(model: Model, point: Point, verdict: Verdict, harvested: bool = True) -> str:
    """Return the reason for a steady state's verdict, in whole sentences.

    A negative shadow price is mentioned only for a stock that is `harvested` for its value. For a
    pest or a pollutant it is to be expected.
    """
    if verdict.test in _FIXED_REASONS:
        words = _FIXED_REASONS[verdict.test]
    else:
        words = _why_not_optimal(model, point, verdict, harvested)
    if verdict.by_timing:
        words += f" {PULSES_BY_TIMING}"
    if not model.is_harvest:
        for word, neutral in _NEUTRAL_WORDS.items():
            words = re.sub(rf"\b{word}\b", neutral, words)
    return words


def _why_not_optimal(model: Model, point: Point, verdict: Verdict, harvested: bool) -> str:
    """Return what earns more than staying, after any sign that staying could not be best."""
    negative = [name for name, price in point.shadows.items() if price < 0 and harvested]
    rival = verdict.rival
    sentences = []
    if negative:
        sign = f"The shadow price of {negative[0]} is negative"
        if rival and rival.kind == "satiated":
            sign += ": the harvest is past the point where it pays"
        sentences.append(f"{sign}.")
    if rival:
        which = "another" if rival.kind == point.kind else f"the {rival.kind}"
        sentences.append(f"Switching to the harvests of {which} state earns more.")
    else:
        if verdict.gaining_period is not None:
            sentences.append("The second-order condition fails.")
        sentences.append(_describe_gain(model, verdict))
    return " ".join(sentences)


def _describe_gain(model: Model, verdict: Verdict) -> str:
    """Return a sentence on the periodic perturbation, or else the path, that earns more."""
    years = verdict.gaining_period
    if verdict.test == "wave" and years:
        if years > SLOW_DRIFT_YEARS:
            return "It gains from a slow drift away."
        digits = 2 if years < 1 else 1
        return f"It gains from a small cycle of about {number(years, digits)} years."
    destination = verdict.destination
    if not destination:
        course = "rests the stock, then takes another state's harvests,"
    elif destination.kind in _DEPARTURES:
        course = _DEPARTURES[destination.kind]
    else:
        course = describe_destination(model, destination)
    return f"A path that {course} earns more."
