"""In words: what optimal paths are worth, where they go, and how far they can be trusted."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bioecon.errors import listing, quote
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
from bioecon.results.verdicts import TIMING, course
from bioecon.results.wording import as_opening, describe, in_prose, levels, rounded, with_interval

ERRORS = ("value_error", "state_error")


_REGIMES = {"min": "its min", "max": "its max", "between": "a value between its bounds"}


RUNAWAY = 1e5  # times a control's largest earlier value


MOST_CONTROLS = 3  # that the answer for several paths describes
MOST_SWITCHES = 4  # that a note names


def shown_switches(path: Path) -> list[Switch]:
    return (
        [one for one in path.dense_output.switches() if 1e-3 < one.time < path.horizon]
        if path.dense_output
        else []
    )


def _timetable(model: Model, path: Path) -> Iterator[str]:
    found = [
        f"{one.control} goes from {_REGIMES[one.before]} to {_REGIMES[one.after]} in year "
        f"{model.first_year + one.time:.2f}"
        for one in shown_switches(path)
    ]
    if found:
        more = " The table `switches` has the rest." * (len(found) > MOST_SWITCHES)
        yield f"{'; '.join(found[:MOST_SWITCHES])}.{more}"
    for name, time, amount in mesh.impulses(path.dense_output) if path.dense_output else ():
        if time < path.horizon:
            yield (
                f"{name} has no `max`, and is an impulse of {number(amount, 4)} in year "
                f"{model.first_year + time:.2f}; its rate there is only that over a short interval."
            )


def _accuracy(paths: Sequence[Path]) -> Iterator[str]:
    if not (flows := [path.dense_output for path in paths if path.dense_output]):
        return
    value, states = np.max(
        [[getattr(dense_output, name) for name in ERRORS] for dense_output in flows], axis=0
    )
    if np.isnan(value):
        yield "The mesh of the collocation was not refined, so its error is not known."
        return
    words = (
        f"the last refinement of the mesh changed the value by {max(value, 1e-15):.0e} of "
        "itself, and the "
        f"states by at most {max(states, 1e-15):.0e}."
    )
    if any(dense_output.is_stalled for dense_output in flows):
        yield Caution(f"Ipopt failed on a finer mesh, so this is the one before it: {words}")
        return
    is_rough = value > 10 * mesh.VALUE or states > 10 * mesh.STATES
    yield Caution(words) if is_rough else f"The path was found by collocation. T{words[1:]}"


def path_notes(model: Model, found: OptimalPaths, first: Mapping[str, float]) -> Iterator[str]:
    """Yield the answer, and then the notes on its quality. `first` is the table's first row."""
    solved = found.solved
    paths = [one.path for one in solved]
    spreads = [one.spread for one in solved if one.spread]
    word, sign = ("cost", -1) if model.equations.minimises else ("value", 1)
    unit = model.equations.unit("payoff")
    if len(paths) == 1:
        path = paths[0]
        goes = found.destination
        value = f"{number(sign * path.npv, 8)} {unit}".rstrip()
        if spreads:
            low, high = sorted(sign * spreads[0].npv)
            value = with_interval(sign * path.npv, low, high, unit)
        note = f"At a discount rate of {path.discount:g}, the present {word} is {value}."
        note += f" The path starts with {levels(model, first, model.equations.controls)}."
        if ending := solved[0].ending:
            note += f" {_after(model.time(), path, ending)}"
        elif goes and goes.kind in ("cycle", "extinction"):
            note += f" The optimum {course(model, goes)}."
        elif not np.isnan([*found.long_run[0].values()]).any():
            averages = levels(model, found.long_run[0], model.equations.controls)
            note += f" In the long run it has {averages}."
        if found.pulses_by_timing:
            note += f" {TIMING}"
        yield Answer(note)
        yield from _timetable(model, path)
    else:
        low, high = (rounded(end(sign * path.npv for path in paths), 4) for end in (min, max))
        yield Answer(
            f"Over {len(paths):,} paths, the present {word} runs from {low} to "
            + f"{high} {unit}".rstrip()
            + "."
        )
        yield from _controls_across_paths(model, found)
    if len(paths) > 1 and solved[0].ending:
        yield (
            "Present values are for ever. A path is given for its years, and then repeats with its "
            "period: 1 at a steady state, and 0 if it was not seen to repeat."
        )
    if solved[0].ending and model.equations.scrap is not None:
        yield "The scrap value is not used, as the path has no end."
    residual = max(path.residual for path in paths)
    quality = _quality(paths, bool(solved[0].ending))
    yield quality
    yield Aside(f"Largest residual of the current-value conditions: {residual:.1e}.")
    yield from _accuracy(paths)
    yield from list(dict.fromkeys(note for one in solved for note in _conditions(model, one)))[:6]
    if spreads:
        yield (
            f"Intervals hold 95% of the optima of {sum(s.draws for s in spreads)} saved draws, "
            f"each solved as if it were the truth; {sum(s.failed for s in spreads)} failed."
        )


def _controls_across_paths(model: Model, found: OptimalPaths) -> Iterator[str]:
    """Yield where each control starts and settles, and say if some paths do not settle."""
    controls = model.equations.controls
    long_run = pd.DataFrame(found.long_run).dropna()
    unsettled = len(found.solved) - len(long_run)
    if len(controls) <= MOST_CONTROLS and found.failed_horizons is None:
        for control in controls:
            first = [solved.path.decided[control.name][0] for solved in found.solved]
            words = f"{in_prose(control)} starts at {_span(first)}"
            if not unsettled:
                words += f", and in the long run is {_span(long_run[control.name])}"
            yield Answer(f"{as_opening(words)}.")
    if unsettled and not found.solved[0].ending and found.failed_horizons is None:
        yield (
            f"The long run is not shown for {unsettled:,} of the {len(found.solved):,} paths, "
            "which have not settled by their middle years. A longer `horizon` may show it."
        )


def _span(values: Sequence[float]) -> str:
    """Return "2 to 5", or one figure if the values round alike."""
    return " to ".join(dict.fromkeys([rounded(min(values), 4), rounded(max(values), 4)]))


def horizon_notes(
    model: Model, summary: pd.DataFrame, keys: Sequence[str], failures: Mapping[float, str]
) -> Iterator[str]:
    """`summary` has a row for each path, and marks the `best` horizon for each of the `keys`."""
    best = summary[summary["best"]]
    word, sign = ("cost", -1) if model.equations.minimises else ("value", 1)
    if len(best) == 1:
        value = f"{number(sign * best['npv'].iloc[0], 8)} {model.equations.unit('payoff')}".rstrip()
        years = best["horizon"].iloc[0]
        yield Answer(
            f"The best of these horizons is {years:g} years, with a present {word} of {value}."
        )
    else:
        shown = [key for key in keys if best[key].nunique() > 1]
        each = [
            f"{row['horizon']:g} years at " + " and ".join(f"{key} {row[key]:g}" for key in shown)
            for _, row in best.sort_values(shown).iterrows()
        ]
        yield Answer(f"The best of these horizons is {listing(each, 6)}.")
    for end, which in (("max", "longest"), ("min", "shortest")):
        if (best["horizon"] == summary["horizon"].agg(end)).any():
            yield f"The {which} horizon that was solved is best, so a better one may lie beyond."
            break
    if failures:
        yield Caution(
            f"no path was found for {listing((f'{years:g}' for years in failures), 6)} years. "
            f"{next(iter(failures.values()))}"
        )


def _after(time: Time, path: Path, ending: Ending) -> str:
    stocks = [np.abs(path.values[name]) for name in path.shadows]
    is_dwindling = any(0 < x[-1] < min(tolerances.FADED * x.max(), x[-2]) for x in stocks)
    if ending.period == 1 and is_dwindling:
        return (
            "The value is for ever. By the last year a stock is all but gone, and it dwindles on."
        )
    if ending.period == 1:
        return "The value is for ever. The path has settled, and stays as in its last year."
    if ending.period:
        return (
            f"The value is for ever. The last {time.years(ending.period):g} years are a cycle, "
            "which repeats."
        )
    return (
        "The value is for ever. The path does not settle, and its first "
        f"{time.years(path.horizon):g} years are given."
    )


def _quality(paths: Sequence[Path], endless: bool) -> str:
    local = [path for path in paths if not path.is_global]
    if not local and endless:
        return "Evidence: the path is cut from a long program whose optimum is proved."
    if not local:
        return "The program is proved concave at these shadow prices, so the optimum is global."
    where = f" for {len(local)} of the {len(paths)} paths" * (len(local) < len(paths))
    starts = max(path.starts for path in local)
    found = f"the best local optimum from {starts} starts." if starts > 1 else "a local optimum."
    failed = sum(path.failed_starts for path in local)
    return (
        f"The program is not proved concave{where}, so this is evidence, not proof: {found}"
    ) + f" Ipopt did not converge from {failed} of them." * bool(failed)


def _conditions(model: Model, one: Solved) -> Iterator[str]:
    for control in (control for control in model.equations.controls if control.upper is None):
        *earlier, last = np.abs(one.path.values[control.name])
        if 0 < max(earlier, default=0) < last / RUNAWAY:
            yield Caution(
                f"{control.name} leaps to {last:.1g} at the end, where nothing may hold it back, "
                "so "
                "the value may have no maximum. Give it a `max`, or the stock a `scrap` value."
            )
    if blank := [name for name, prices in one.path.shadows.items() if np.isnan(prices).all()]:
        yield f"No shadow price was found for {listing(blank, 4)}. Use `vary` to see the effect."
    for broken in one.breaches:
        yield f"The initial stock breaks {quote(broken.text)}, which applies from the second year."
    for point, verdict in filter(None, [one.end]):
        yield (
            f"At a discount rate of {point.discount:g} the path ends at the {point.kind} steady "
            f"state {describe(model, point.values)} ({verdict.word})."
        )
