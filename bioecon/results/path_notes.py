"""The sentences on optimal paths: their value, where they go, and how far they can be trusted."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bioecon.errors import joined, listing, quote
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.path import mesh
from bioecon.optimum.path.dense_output import Switch
from bioecon.optimum.path.endless import Ending
from bioecon.optimum.path.goal import Path
from bioecon.optimum.paths import OptimalPaths
from bioecon.optimum.sweep import Solved
from bioecon.output.terminal import number
from bioecon.results.result import Answer, Aside, Caution
from bioecon.results.verdicts import PULSES_BY_TIMING, describe_destination
from bioecon.results.wording import (
    as_opening,
    counted,
    describe,
    in_prose,
    levels,
    rounded,
    with_interval,
)

_REGIMES = {"min": "its min", "max": "its max", "between": "a value between its bounds"}
EARLIEST_SWITCH = 1e-3  # in years; a switch that comes sooner is only the start of the path
RUNAWAY = 1e5  # times its largest earlier value: a last control beyond this has run away
ROUGH = 10  # times the error that the mesh aims for: a larger one gets a warning
SMALLEST_CHANGE = 1e-15  # that is reported for a refinement, as anything smaller is only rounding
MOST_CONTROLS = 3  # that the answer for several paths describes
MOST_SWITCHES = 4  # that a note names
MOST_REMARKS = 6  # on single paths, from all the paths together


def path_notes(model: Model, optima: OptimalPaths, first_row: Mapping[str, float]) -> Iterator[str]:
    """Yield the answer, and then the notes on its quality. `first_row` is that of the table."""
    paths = [solved.path for solved in optima.solved]
    is_endless = bool(optima.solved[0].ending)
    if len(paths) == 1:
        yield _answer_for_one_path(model, optima, first_row)
        yield from _switch_notes(model, paths[0])
    else:
        yield _range_of_values(model, paths)
        yield from _controls_across_paths(model, optima)
        if is_endless:
            yield (
                "Present values are for ever. Each path is listed for the number of years shown, "
                "and then repeats. Its period is 1 at a steady state, and 0 if it was not seen to "
                "repeat."
            )
    if is_endless and model.equations.scrap is not None:
        yield "The scrap value is not used, as the path has no end."

    yield _optimality_note(paths, is_endless)
    residual = max(path.residual for path in paths)
    yield Aside(f"Largest residual of the current-value conditions: {residual:.1e}.")
    yield from _mesh_note(paths)
    remarks = dict.fromkeys(note for solved in optima.solved for note in _remarks(model, solved))
    yield from list(remarks)[:MOST_REMARKS]

    spreads = [solved.spread for solved in optima.solved if solved.spread]
    if spreads:
        draws = sum(spread.draws for spread in spreads)
        failed = sum(spread.failed for spread in spreads)
        yield (
            f"Intervals hold 95% of the optima of {draws} saved draws, each solved as if it were "
            f"the truth; {failed} failed."
        )


def _objective(model: Model) -> tuple[str, int]:
    """Return "value" or "cost", with the sign that turns a present value into that."""
    return ("cost", -1) if model.equations.minimises else ("value", 1)


def _answer_for_one_path(
    model: Model, optima: OptimalPaths, first_row: Mapping[str, float]
) -> Answer:
    """Return a single path's present value, its first controls, and what it does in the end."""
    solved = optima.solved[0]
    path = solved.path
    controls = model.equations.controls
    objective, sign = _objective(model)
    unit = model.equations.unit("payoff")
    if solved.spread:
        low, high = sorted(sign * solved.spread.npv)
        value = with_interval(sign * path.npv, low, high, unit)
    else:
        value = f"{number(sign * path.npv, 8)} {unit}".rstrip()
    sentences = [
        f"At a discount rate of {path.discount:g}, the present {objective} is {value}.",
        f"The path starts with {levels(model, first_row, controls)}.",
    ]
    destination = optima.destination
    long_run = optima.long_run[0]
    if solved.ending:
        sentences.append(_describe_ending(model.time(), path, solved.ending))
    elif destination and destination.kind in ("cycle", "extinction"):
        sentences.append(f"The optimum {describe_destination(model, destination)}.")
    elif long_run.period:
        when = "In the long run" if long_run.period == 1 else "On average over its cycle"
        sentences.append(f"{when} it has {levels(model, long_run.levels, controls)}.")
    if optima.pulses_by_timing:
        sentences.append(PULSES_BY_TIMING)
    return Answer(" ".join(sentences))


def _describe_ending(time: Time, path: Path, ending: Ending) -> str:
    """Return the sentences on how a path for ever goes on after the years that are shown."""
    stocks = [np.abs(path.values[name]) for name in path.shadows]
    if ending.period == 1 and any(map(_is_dwindling, stocks)):
        sequel = "By the last year a stock is all but gone, and it dwindles on."
    elif ending.period == 1:
        sequel = "The path has settled, and stays as in its last year."
    elif ending.period:
        sequel = f"The last {time.years(ending.period):g} years are a cycle, which repeats."
    else:
        years = time.years(path.horizon)
        sequel = f"The path does not settle, and its first {years:g} years are given."
    return f"The value is for ever. {sequel}"


def _is_dwindling(stock: np.ndarray) -> bool:
    """Return whether a stock ends far below its peak and still falling, but above zero."""
    return 0 < stock[-1] < min(tolerances.FADED * stock.max(), stock[-2])


def shown_switches(path: Path) -> list[Switch]:
    """Return the switches of a continuous path's controls, apart from any at its two ends."""
    if not path.dense_output:
        return []
    switches = path.dense_output.switches()
    return [switch for switch in switches if EARLIEST_SWITCH < switch.time < path.horizon]


def _switch_notes(model: Model, path: Path) -> Iterator[str]:
    """Yield when a continuous path's controls meet or leave their bounds, and any impulses."""
    if not path.dense_output:
        return
    switches = [
        f"{switch.control} goes from {_REGIMES[switch.before]} to {_REGIMES[switch.after]} in year "
        f"{model.first_year + switch.time:.2f}"
        for switch in shown_switches(path)
    ]
    if switches:
        more = " The table `switches` has the rest." if len(switches) > MOST_SWITCHES else ""
        yield f"{'; '.join(switches[:MOST_SWITCHES])}.{more}"
    for name, time, amount in mesh.impulses(path.dense_output):
        if time < path.horizon:
            yield (
                f"{name} has no `max`, and is an impulse of {number(amount, 4)} in year "
                f"{model.first_year + time:.2f}; its rate there is only that over a short interval."
            )


def _range_of_values(model: Model, paths: Sequence[Path]) -> Answer:
    """Return the least and the greatest present value of several paths, in a sentence."""
    objective, sign = _objective(model)
    values = [sign * path.npv for path in paths]
    low = rounded(min(values), 4)
    high = f"{rounded(max(values), 4)} {model.equations.unit('payoff')}".rstrip()
    return Answer(f"Over {len(paths):,} paths, the present {objective} runs from {low} to {high}.")


def _controls_across_paths(model: Model, optima: OptimalPaths) -> Iterator[str]:
    """Yield where each control starts and settles, and say if some paths do not settle.

    Nothing is yielded for a list of horizons, whose answer is the best horizon.
    """
    if optima.failed_horizons is not None:
        return
    controls = model.equations.controls
    periods = [run.period for run in optima.long_run]
    unsettled = periods.count(0)

    def spans(rows: Sequence[Mapping[str, float]]) -> str:
        return joined(
            [f"{in_prose(c)} at {_span([row[c.name] for row in rows])}" for c in controls]
        )

    if len(controls) <= MOST_CONTROLS:
        paths = [solved.path for solved in optima.solved]
        first = [{name: series[0] for name, series in path.decided.items()} for path in paths]
        yield Answer(f"The paths start with {spans(first)}.")
        if not unsettled:
            when = "In the long run" if max(periods) == 1 else "On average in the long run"
            yield Answer(f"{when} they have {spans([run.levels for run in optima.long_run])}.")
    if max(periods) > 1:
        cycles = counted(len(periods) - unsettled - periods.count(1), "path goes", "paths go")
        yield Answer(f"{cycles} round a cycle, and the long run of a cycle is its mean.")
    if model.time().per_year != 1:
        yield f"Each control is the amount in one step of {model.equations.names.step} years."
    if unsettled and not optima.solved[0].ending:
        yield (
            f"The long run is not shown for {unsettled:,} of the {len(optima.solved):,} paths, "
            "as the middle years are not seen to settle. Try a longer `horizon`, or "
            "`steady`."
        )


def _span(values: Sequence[float]) -> str:
    """Return the range of the values, like "2 to 5", or one figure if its ends round alike."""
    low = rounded(min(values), 4)
    high = rounded(max(values), 4)
    return low if low == high else f"{low} to {high}"


def _optimality_note(paths: Sequence[Path], is_endless: bool) -> str:
    """Return the note on whether the optima are proved global, or are only the best found."""
    local = [path for path in paths if not path.is_global]
    if not local and is_endless:
        return (
            "This is evidence, not proof: the optimum is proved for a long finite horizon, and is "
            "taken to hold for ever."
        )
    if not local:
        return "The program is proved concave at these shadow prices, so the optimum is global."
    where = f" for {len(local)} of the {len(paths)} paths" if len(local) < len(paths) else ""
    starts = max(path.starts for path in local)
    outcome = f"the best local optimum from {starts} starts" if starts > 1 else "a local optimum"
    note = f"The program is not proved concave{where}, so this is evidence, not proof: {outcome}."
    failed = sum(path.failed_starts for path in local)
    if failed:
        note += f" Ipopt did not converge from {counted(failed, 'start', 'starts')}."
    return note


def _mesh_note(paths: Sequence[Path]) -> Iterator[str]:
    """Yield the largest errors of any continuous paths, from the last refinement of their meshes.

    The note is a warning if those are large, or if a finer mesh could not be solved.
    """
    outputs = [path.dense_output for path in paths if path.dense_output]
    if not outputs:
        return
    value_error = np.max([output.value_error for output in outputs])
    state_error = np.max([output.state_error for output in outputs])
    if np.isnan(value_error):
        yield "The mesh of the collocation was not refined, so its error is not known."
        return
    words = (
        "the last refinement of the mesh changed the value by "
        f"{max(value_error, SMALLEST_CHANGE):.0e} of itself, and the states by at most "
        f"{max(state_error, SMALLEST_CHANGE):.0e}."
    )
    if any(output.is_stalled for output in outputs):
        yield Caution(f"Ipopt failed on a finer mesh, so this is the one before it: {words}")
    elif value_error > ROUGH * mesh.VALUE or state_error > ROUGH * mesh.STATES:
        yield Caution(words)
    else:
        yield f"The path was found by collocation. {as_opening(words)}"


def _remarks(model: Model, solved: Solved) -> Iterator[str]:
    """Yield remarks on one path: runaway controls, missing prices, and its two end points."""
    path = solved.path
    for control in model.equations.controls:
        if control.upper is not None:
            continue
        sizes = np.abs(path.values[control.name])
        last = sizes[-1]
        if 0 < max(sizes[:-1], default=0) < last / RUNAWAY:
            yield Caution(
                f"{control.name} leaps to {last:.1g} at the end, where nothing may hold it back, "
                "so the value may have no maximum. Give it a `max`, or the stock a `scrap` value."
            )
    unpriced = [name for name, prices in path.shadows.items() if np.isnan(prices).all()]
    if unpriced:
        yield f"No shadow price was found for {listing(unpriced, 4)}. Use `vary` to see the effect."
    for broken in solved.breaches:
        yield f"The initial stock breaks {quote(broken.text)}, which applies from the second year."
    if solved.end:
        point, verdict = solved.end
        yield (
            f"At a discount rate of {point.discount:g} the path ends at the {point.kind} steady "
            f"state {describe(model, point.values)} ({verdict.word})."
        )


def horizon_notes(
    model: Model, summary: pd.DataFrame, keys: Sequence[str], failures: Mapping[float, str]
) -> Iterator[str]:
    """Yield the best of a list of horizons, and say if a better one may have been missed.

    `summary` has a row for each path, and marks the `best` among those that share their values in
    the columns `keys`. `failures` says why each horizon that has no path failed.
    """
    best = summary[summary["best"]]
    if len(best) == 1:
        objective, sign = _objective(model)
        value = f"{number(sign * best['npv'].iloc[0], 8)} {model.equations.unit('payoff')}".rstrip()
        years = best["horizon"].iloc[0]
        yield Answer(
            f"The best of these horizons is {years:g} years, with a present {objective} of {value}."
        )
    else:
        differing = [key for key in keys if best[key].nunique() > 1]
        by_case = []
        for _, row in best.sort_values(differing).iterrows():
            case = " and ".join(f"{key} {row[key]:g}" for key in differing)
            by_case.append(f"{row['horizon']:g} years at {case}")
        yield Answer(f"The best of these horizons is {listing(by_case, 6)}.")

    if (best["horizon"] == summary["horizon"].max()).any():
        yield "The longest horizon that was solved is best, so a better one may lie beyond."
    elif (best["horizon"] == summary["horizon"].min()).any():
        yield "The shortest horizon that was solved is best, so a better one may lie beyond."
    if failures:
        failed = listing((f"{horizon:g}" for horizon in failures), 6)
        first_reason = next(iter(failures.values()))
        yield Caution(f"no path was found for {failed} years. {first_reason}")
