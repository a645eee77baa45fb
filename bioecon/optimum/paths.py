"""The work behind the `optimize` command: from what a user asks to the paths that answer it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from bioecon import limits
from bioecon.errors import InputError, located
from bioecon.model.expression import Text
from bioecon.model.lists import Numbers, to_list
from bioecon.model.model import Model
from bioecon.optimum.path.goal import check_horizon, check_starts
from bioecon.optimum.path.levels import LongRun, long_run_of
from bioecon.optimum.request import Horizon, Terminal, is_endless, output_step, path_horizon
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.long_run import own_destination
from bioecon.optimum.steady.verdict import pulses_by_timing
from bioecon.optimum.sweep import Chain, Solved, sweep, sweep_horizons

HORIZON = "horizon"  # the name under which `vary` lists horizons


@dataclass(frozen=True)
class OptimalPaths:
    """The optimal path at each discount rate, in each case of a grid."""

    solved: Sequence[Solved]  # by horizon, then by case, then by rate
    labels: Sequence[Mapping[str, float]]  # what was varied, for each path
    step: float = 1  # years between the rows of a continuous path
    failed_horizons: Mapping[float, str] | None = None  # why each failed, if horizons were listed
    destination: Destination | None = None  # where a single path goes, if it is long enough to tell
    pulses_by_timing: bool = False  # whether it cycles only because time is discrete

    @cached_property
    def long_run(self) -> list[LongRun]:
        """Where each path settles, if it does."""
        return [long_run_of(solved.path, solved.ending) for solved in self.solved]


def optimal_paths(
    model: Model,
    discount: Numbers | None = None,
    horizon: Horizon = None,
    terminal: Terminal = "free",
    constraints: Sequence[str] = (),
    vary: Mapping[str, Numbers] | None = None,
    step: Text | None = None,
    starts: int | None = None,
) -> OptimalPaths:
    """Check the arguments of `Problem.optimize`, and solve each path that they ask for."""
    vary = dict(vary or {})
    # A parameter that is itself called `horizon` is varied like any other.
    listed_horizons = None if HORIZON in model.parameters else vary.pop(HORIZON, None)
    rates, changes = model.sweep(discount, vary)
    labels = [change for change in changes for _ in rates]

    def chain_for(years: Horizon) -> Chain:
        """Return the solver of the paths with this horizon."""
        if not is_endless(model, years):
            periods, pace = path_horizon(model, years)
            periods = check_horizon(model, periods, rates)
            return Chain(periods, terminal, constraints, check_starts(starts), pace=pace)
        if terminal != "free":
            raise InputError(
                "a path for ever has no end to fix. Drop `terminal`, or give a `horizon` in years."
            )
        return Chain(None, terminal, constraints, check_starts(starts), pace=1.0)

    if listed_horizons is None:
        chain = chain_for(horizon)
        duration = None if chain.horizon is None else chain.horizon * chain.pace
        step_years = output_step(model, step, duration)
        return with_long_run(model, sweep(model, rates, changes, chain), labels, step_years)
    if horizon is not None:
        raise InputError("give the horizons once: as `horizon`, or as a list in `vary`.")
    with located("`vary`: horizon"):
        horizons = sorted(set(to_list(listed_horizons)))
    limits.count("the number of paths", len(horizons) * len(labels), limits.GRID)
    step_years = output_step(model, step, horizons[-1])
    chains = {years: chain_for(years) for years in horizons}
    by_horizon, failures = sweep_horizons(model, rates, changes, chains)
    return OptimalPaths(
        solved=[solved for paths in by_horizon.values() for solved in paths],
        labels=[label | {HORIZON: years} for years in by_horizon for label in labels],
        step=step_years,
        failed_horizons=failures,
    )


def with_long_run(
    model: Model, solved: Sequence[Solved], labels: Sequence[Mapping[str, float]], step: float = 1
) -> OptimalPaths:
    """Gather the paths. If there is only one, also find where it goes, and why it may cycle."""
    if len(solved) > 1:
        return OptimalPaths(solved, labels, step)
    path = solved[0].path
    ending = solved[0].ending
    destination = own_destination(model, path)
    if ending:
        is_cyclic = ending.period > 1
    else:
        is_cyclic = destination is not None and destination.cycle is not None
    by_timing = is_cyclic and not path.is_global and pulses_by_timing(model, path.discount)
    return OptimalPaths(solved, labels, step, destination=destination, pulses_by_timing=by_timing)
