"""The equations of a `StateSpace`'s log posterior, written as loops that can be compiled.

Sampling the states fails when the process error is small, and sampling the errors when it is large.
So each state is drawn from where a `Smoother` puts it, for the parameters at hand. With the
smoother's precision J and correction c, a state with the share w of the abundance has the error,
in sds,

    sd w c + sqrt(1 - sd^2 w^2 J) z,

where z is the coordinate that is sampled. This is only a change of variables, so the posterior is
exact however rough the smoother is.
"""

import math

import sympy as sp

from bioecon.compile.adjoint import Block, Cell, Loop
from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.year import flag
from bioecon.history.bayes.memory import UNFISHED_SIZE, Layout, Whitening
from bioecon.history.bayes.smoother import Observation, Smoother
from bioecon.history.bayes.statespace import CV, StateSpace
from bioecon.model.model import Model
from bioecon.model.variables import YEAR, internal, name_and_lag, names_in

FLOOR = 1e-3  # of the unfished size: the least that a predicted stock is taken to be
SIZE_SD = 0.01  # of the log of the stock about a size that has a prior, which ties it to that size
CATCH_SD = 0.3  # of the log of a catch that the stock cannot supply
NEWTON_STEPS = 8  # for a parameter that is the root of an equation
DIGITS = 17  # which hold a double exactly
Steps = list[tuple[sp.Symbol, sp.Expr]]


def density_loops(space: StateSpace, layout: Layout, steps_in_year: int) -> list[Loop]:
    """Return the loops whose gains add up to the log posterior, in the order that they run."""
    smoother = Smoother(layout, space.model.equations.abundance, space.is_timed)
    observations = _observations(space, layout)
    loops = [_whitening_loop(layout.whitening), _parameter_loop(space, layout)]
    if space.errors:
        variance = sum((sd * layout.shares[name].now) ** 2 for name, sd in space.errors.items())
        loops += smoother.loops(observations, variance)
    loops.append(_history_loop(space, layout, smoother))
    loops.append(_survey_loop(space, layout, observations, steps_in_year))
    return loops


def _whitening_loop(whitening: Whitening) -> Loop:
    """Return the loop that adds root @ point to the centre, one term at a time."""
    reads = {
        "sum": whitening.sum_before_term,
        "a": whitening.root_entry,
        "x": whitening.point_entry,
    }
    total, a, x = map(sp.Symbol, reads)
    writes = [(whitening.sum_after_term, total + a * x)]
    return Loop(whitening.size, [Block(reads, writes, count=whitening.size)])


def _parameter_loop(space: StateSpace, layout: Layout) -> Loop:
    """Return the single pass that finds the parameters, their log prior and the first states."""
    equations = space.model.equations
    steps = Steps()
    log_prior = sp.S.Zero
    for k, (name, prior) in enumerate(space.priors.items()):
        value, log_density = prior.of(layout.raw(k))
        steps.append((sp.Symbol(name), value))
        if name in space.sizes:
            # The stock is tied to the log of the size, and this makes that a density of the size.
            log_density -= sp.log(value)
        log_prior += log_density
    steps += _constant_steps(space, layout)

    initial = {state.name: state.initial for state in equations.states}
    initial |= {control.name: control.previous or sp.S.Zero for control in equations.controls}
    initial |= {name: sp.Float(value) for name, value in space.model.given.items()}
    start = {symbol: initial.get(name_and_lag(symbol)[0], sp.S.Zero) for symbol in layout.carried}
    abundance = equations.abundance.xreplace(start)
    steps.append((UNFISHED_SIZE, equations.reference or abundance))

    writes = [(array.cell(), sp.Symbol(name)) for name, array in layout.parameters.items()]
    writes.append((layout.unfished_size.cell(), UNFISHED_SIZE))
    for q, array in layout.log_catchabilities.items():
        writes.append((array.cell(), sp.log(sp.Symbol(q))))
    for symbol, value in start.items():
        writes.append((layout.path.predicted(symbol), value))
    writes.append((layout.linear_prediction.cell(), _floored_log(abundance)))
    return Loop(1, [Block(layout.reads(), writes, log_prior, steps)])


def _constant_steps(space: StateSpace, layout: Layout) -> Steps:
    """Return the steps that give a value to each constant that is not estimated.

    A root that moves with an estimate is found by Newton's method, from its value at the stated
    parameters. No step goes more than halfway to an end of the root's bracket.
    """
    roots = space.model.equations.roots
    values = space.model.values(space.constants)
    moving = set(space.priors)
    fixed = [name for name in layout.parameters if name not in moving and name not in roots]
    steps = [(sp.Symbol(name), sp.Float(values[name], DIGITS)) for name in fixed]
    for name, root in roots.items():
        unknown = sp.Symbol(name)
        guess = sp.Float(values[name], DIGITS)
        if names_in(root.equation) & moving:
            moving.add(name)
            low, high = root.between
            update = unknown - root.equation / derivative(root.equation, unknown)
            for k in range(NEWTON_STEPS):
                last = internal(f"{name} {k}")
                steps.append((last, guess))
                moved = update.xreplace({unknown: last})
                guess = Least(Greatest(moved, (last + low) / 2), (last + high) / 2)
        steps.append((unknown, guess))
    return steps


def _observations(space: StateSpace, layout: Layout) -> list[Observation]:
    """Return an observation for each index, and then for each stock size that has a prior.

    Such a size is estimated like a parameter, and counts as a precise survey in its year.
    """
    observations = []
    for index, data in zip(space.indices, layout.indices):
        log_q = layout.log_catchability(index.q) if index.q else 0
        stated_sd = index.stated.xreplace({CV: data.cv.now})
        observation = Observation(
            seen=data.seen.now,
            log=data.log.now - log_q,
            variance=stated_sd**2 + sp.Symbol(index.sigma) ** 2,
            timing=data.timing.now if index.timing.any() else sp.S.Zero,
            base_bend=data.base_bend.now if data.bend_weights else sp.S.Zero,
        )
        observations.append(observation)
    for name, (year, is_relative) in space.sizes.items():
        size = sp.Symbol(name)
        if is_relative:
            size *= UNFISHED_SIZE
        is_its_year = flag(year - 0.5, YEAR) * flag(YEAR, year + 0.5)
        observations.append(Observation(is_its_year, sp.log(size), sp.Float(SIZE_SD**2)))
    return observations


def _history_loop(space: StateSpace, layout: Layout, smoother: Smoother) -> Loop:
    """Return the loop that gives each year's predicted states their errors, and runs the year.

    Its gain is the log density of the errors with the Jacobian of their change of variables to z,
    less the problem's penalty and that for any catch that the stock cannot supply.
    """
    abundance = space.model.equations.abundance
    reads = layout.reads() | layout.z_reads()
    reads |= {symbol.name: layout.path.predicted(symbol) for symbol in layout.carried}
    predicted = _floored_log(abundance)
    if space.has_one_state:
        correction = smoother.robust_correction(predicted)
    else:
        correction = smoother.correction(predicted)

    log_abundance = predicted
    gain = sp.S.Zero
    with_errors = {}
    writes = []
    for k, (name, sd) in enumerate(space.errors.items()):
        sd_in_abundance = sd * layout.shares[name].now
        variance_left = 1 - sd_in_abundance**2 * smoother.precision
        error = sd_in_abundance * correction + sp.sqrt(variance_left) * layout.z(k)
        gain += (sp.log(variance_left) - error**2) / 2
        state = sp.Symbol(name)
        floor = _floor_of(space.model, name) * UNFISHED_SIZE
        with_errors[state] = Greatest(state, floor) * sp.exp(sd * error)
        writes.append((layout.process_errors[name].cell(), sd * error))
        if state == abundance:
            log_abundance = predicted + sd * error
    if with_errors and abundance not in with_errors:
        log_abundance = sp.log(abundance.xreplace(with_errors))
    gain -= space.penalty.xreplace(with_errors)

    writes.append((layout.log_abundance.cell(), log_abundance))
    writes += smoother.writes_for_next_year(log_abundance)
    for symbol in layout.carried:
        writes.append((layout.path.opening(symbol), with_errors.get(symbol, symbol)))
    year = layout.through_year(layout.path, _shortfall_gain(space.model, layout.year.ticks))
    return Loop(layout.years, [Block(reads, writes, gain), year])


def _floor_of(model: Model, state: str) -> float:
    """Return the least that a state is predicted to be, as a share of the unfished abundance."""
    sizes = dict(zip(model.equations.state_names, scales_of(model).states.tolist()))
    return FLOOR * sizes[state] / float(model.abundance_at(sizes))


def _shortfall_gain(model: Model, ticks: int) -> sp.Expr:
    """Return one tick's log likelihood of the catch, which is 0 unless the stock falls short."""
    least = FLOOR * UNFISHED_SIZE
    squares = sp.S.Zero
    for control in model.equations.controls:
        wanted = internal(f"wanted {control.name}")
        squares += sp.log(Greatest((wanted + least) / (control.symbol + least), 1)) ** 2
    return -squares / (2 * CATCH_SD**2 * ticks)


def _survey_loop(
    space: StateSpace, layout: Layout, observations: list[Observation], steps_in_year: int
) -> Loop:
    """Return the loop whose gain is the normal log likelihood of the observations' logs.

    An observation sees the log abundance on a straight line through its year, plus any bend.
    """
    abundance = space.model.equations.abundance
    reads = layout.reads()
    opening = layout.log_abundance.now
    gain = sp.S.Zero
    normaliser = sp.S.One  # the product of each 2 pi variance, so that one log serves all
    writes = []
    for k, observation in enumerate(observations):
        sighted = opening + observation.timing * (layout.log_abundance.following - opening)
        if k < len(layout.indices):
            for step, weight in layout.indices[k].bend_weights.items():
                states, cells = _states_at(layout, step, steps_in_year)
                reads |= cells
                sighted += weight.now * _floored_log(abundance.xreplace(states))
            writes.append((layout.sighted[k].cell(), sighted))
        gain -= observation.seen * (observation.log - sighted) ** 2 / (2 * observation.variance)
        normaliser *= IfLess(0, observation.seen, 2 * math.pi * observation.variance, 1)
    return Loop(layout.years, [Block(reads, writes, gain - sp.log(normaliser) / 2)])


def _states_at(
    layout: Layout, step: int, steps_in_year: int
) -> tuple[dict[sp.Symbol, sp.Symbol], dict[str, Cell]]:
    """Return a symbol for each state and lag so many steps into the year, and their cells."""
    ticks = step * layout.year.ticks // steps_in_year
    renamed = {symbol: internal(f"{symbol.name} at {step}") for symbol in layout.carried}
    cells = {new.name: layout.path.after(symbol, ticks) for symbol, new in renamed.items()}
    return renamed, cells


def _floored_log(abundance: sp.Expr) -> sp.Expr:
    return sp.log(Greatest(abundance, FLOOR * UNFISHED_SIZE))
