"""The starts of the search for steady states: stocks of every size, and guesses at what binds.

A set of starts is two arrays: the scaled unknowns z [unknown, start], whose costates and
multipliers are left at zero, and the mask [limit, start] of the limits that are held to bind. The
random numbers have a fixed seed, so a model always gets the same starts.
"""

import itertools

import numpy as np

from bioecon.dynamics.scales import Scales
from bioecon.model.model import Model
from bioecon.numerics.newton import Residual, jacobian
from bioecon.optimum.conditions import Conditions
from bioecon.optimum.domain import Domain

ActiveSet = tuple[int, ...]  # the positions of the inequalities that are guessed to bind

WORK = 500_000  # the budget for random starts: their number, times the entries of a Jacobian
MOST_INTERIOR_STARTS = 64  # random starts at which no inequality binds
LEAST_INTERIOR_STARTS = 16
MOST_CORNERS = 60  # active sets that are guessed
STARTS_PER_CORNER = 10  # at most, and twice as many with two or more states
FEW_CORNERS = 8  # that are guessed for a model with many, whose guesses are then corrected
FEW_CONTROLS = 3  # with more, there are too many corners to try
MANY_STATES = 30  # and likewise with more states than this
MOST_ZERO_STATES = 3  # with more states, none is guessed to be zero
MOST_JITTERED_STATES = 6  # with more, the states of a start keep their resting proportions
MOST_GRID_STATES = 2  # with more, there is no grid of stock sizes
GRID_SIZES = 48  # on each of the grid's two scales, logarithmic and linear
GRID_THINNING = 6  # with a limit binding, only one size in so many is tried
GAUSS_NEWTON_STEPS = 6
LARGEST_STEP = 5  # the factor by which one of those may change a control


def has_many_corners(conditions: Conditions) -> bool:
    """Return whether the model has too many combinations of binding limits to guess at."""
    equations = conditions.equations
    return len(equations.controls) > FEW_CONTROLS or len(equations.states) > MANY_STATES


def starts_for(
    model: Model, conditions: Conditions, scales: Scales, balance: Residual
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scaled unknowns [unknown, start], and the limits [limit, start] held to bind.

    Stocks are measured from zero. If any has another `min`, they are measured again from their
    `min`s, and downwards from zero where there is none. `balance` gives the states' changes.
    """
    states = model.equations.states
    zeros = np.zeros(len(states))
    batches = [_starts_from(zeros, np.ones(len(states)), conditions, scales, balance)]
    floors = np.array([Domain(model).span(state.lower)[0] for state in states]) / scales.states
    if floors.any():
        has_floor = np.isfinite(floors)
        # A span reaches the resting stock, and at least 1, or -1 from a floor that is below that.
        tops = np.maximum(scales.resting / scales.states, np.where(floors < -1, -1, 1))
        origins = np.where(has_floor, floors, 0)
        spans = np.where(has_floor, np.abs(tops - floors), -1)
        batches.append(_starts_from(origins, spans, conditions, scales, balance))
    return np.hstack([z for z, _ in batches]), np.hstack([binding for _, binding in batches])


def _starts_from(
    origins: np.ndarray,
    spans: np.ndarray,
    conditions: Conditions,
    scales: Scales,
    balance: Residual,
) -> tuple[np.ndarray, np.ndarray]:
    """Return starts in which each scaled stock is its origin plus some multiple of its span.

    They are random. A small model also gets a grid of stocks of every size, lest the search depend
    on the scales, with the controls that hold those stocks still.
    """
    n_states = len(scales.states)
    n_variables = len(scales.variables)
    n_unknowns = len(conditions.unknowns) + len(conditions.limits)
    random = np.random.default_rng(0)

    active_sets = _guess_active_sets(conditions)
    distances, controls = _random_variables(scales, spans, len(active_sets), random)
    z = np.zeros((n_unknowns, len(active_sets)))
    z[:n_states] = origins[:, None] + distances
    z[n_states:n_variables] = controls
    if n_states > MOST_GRID_STATES:
        return z, _binding_mask(conditions, active_sets)

    sizes, grid_sets = _grid_of_sizes(conditions)
    grid = np.zeros((n_unknowns, len(sizes)))
    grid[:n_states] = sizes
    # A second stock is up to five times as large as the first, or as small.
    grid[1:n_states] *= 10 ** random.uniform(-0.7, 0.7, (n_states - 1, len(sizes)))
    grid[:n_states] = origins[:, None] + spans[:, None] * grid[:n_states]
    grid[n_states:n_variables] = 0.3 * np.minimum(sizes, 1)  # a first guess, which is then refined
    grid[n_states:n_variables] = _sustaining_controls(balance, grid, slice(n_states, n_variables))
    return np.hstack([z, grid]), _binding_mask(conditions, active_sets + grid_sets)


def _optional_limits(conditions: Conditions) -> list[int]:
    """Return the positions of the inequalities that may be guessed to bind.

    A state at zero is also found with its harvest at zero, so a large model skips the bound x >= 0.
    """
    states = conditions.equations.states
    skipped = {state.symbol for state in states} if len(states) > MOST_ZERO_STATES else set()
    return [
        k
        for k, limit in enumerate(conditions.limits)
        if not limit.equality and limit.expression not in skipped
    ]


def _guess_active_sets(conditions: Conditions) -> list[ActiveSet]:
    """Return an active set for each random start: first the empty one, and then the corners.

    At a corner, at most as many limits bind as there are controls. Each guess is repeated as often
    as the budget of work allows.
    """
    n_states = len(conditions.equations.states)
    n_controls = len(conditions.equations.controls)
    optional = _optional_limits(conditions)
    interior: list[ActiveSet] = [()]
    corners: list[ActiveSet] = []
    if has_many_corners(conditions):
        if n_controls <= FEW_CONTROLS:
            corners = [(k,) for k in optional[:FEW_CORNERS]]
        return interior * LEAST_INTERIOR_STARTS + corners * 2

    smallest_first = itertools.chain.from_iterable(
        itertools.combinations(optional, size) for size in range(1, n_controls + 1)
    )
    corners = list(itertools.islice(smallest_first, MOST_CORNERS))
    affordable = WORK // (len(conditions.unknowns) + len(conditions.limits)) ** 2
    n_interior = np.clip(affordable // 4, LEAST_INTERIOR_STARTS, MOST_INTERIOR_STARTS)
    repeats = np.clip(affordable // max(len(corners), 1), 1, STARTS_PER_CORNER * min(n_states, 2))
    return interior * int(n_interior) + corners * int(repeats)


def _binding_mask(conditions: Conditions, active_sets: list[ActiveSet]) -> np.ndarray:
    """Return the mask [limit, start] of each start's active set, and of the equalities."""
    binding = np.tile(conditions.equalities[:, None], len(active_sets))
    for start, active_set in enumerate(active_sets):
        binding[list(active_set), start] = True
    return binding


def _random_variables(
    scales: Scales, spans: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the states' distances from their origins [state, start], and controls [control, start].

    A start has one level, as a share of the resting stock. Three in four are ordinary, and the rest
    are near extinction. In half of the starts each state is then cut by its own factor of up to 5.
    A control is from about 0.05 to 6 times the level. All are in scaled units.
    """
    n_states = len(scales.states)
    is_ordinary = random.random(count) < 0.75
    ordinary_level = random.uniform(0.03, 1.2, count)
    low_level = 10 ** random.uniform(-3, -1, count)
    level = np.where(is_ordinary, ordinary_level, low_level)

    jitter = random.random((n_states, count))
    is_jittered = random.random(count) < 0.5
    jitter[:, ~is_jittered] = 0.0
    if n_states > MOST_JITTERED_STATES:
        jitter[:] = 0.0

    resting = np.where(scales.resting > 0, scales.resting / scales.states, 1.0)
    distances = spans[:, None] * resting[:, None] * level * 5.0**-jitter
    controls = level * 10 ** random.uniform(-1.3, 0.8, (len(scales.controls), count))
    return distances, controls


def _grid_of_sizes(conditions: Conditions) -> tuple[np.ndarray, list[ActiveSet]]:
    """Return scaled stock sizes over six orders of magnitude, and the active set for each.

    Every size is tried with no inequality binding, and some of them with each one in turn.
    """
    logarithmic = np.geomspace(1e-3, 1e3, GRID_SIZES)
    ordinary = np.linspace(0.05, 1.5, GRID_SIZES)
    every_size = np.concatenate([logarithmic, ordinary])
    some_sizes = every_size[::GRID_THINNING]
    sizes = [every_size]
    active_sets: list[ActiveSet] = [()] * len(every_size)
    for k in _optional_limits(conditions):
        sizes.append(some_sizes)
        active_sets += [(k,)] * len(some_sizes)
    return np.concatenate(sizes), active_sets


def _sustaining_controls(balance: Residual, z: np.ndarray, control_rows: slice) -> np.ndarray:
    """Return controls that come near to holding the states of z still, by Gauss-Newton steps.

    They start from the positive controls in z, and stay positive.
    """
    z = z.copy()
    with np.errstate(all="ignore"):
        for _ in range(GAUSS_NEWTON_STEPS):
            controls = z[control_rows]
            # `balance` ignores its second argument, the numbers of the systems.
            slopes = np.nan_to_num(jacobian(balance, z, z)[:, :, control_rows], posinf=0, neginf=0)
            changes = np.nan_to_num(balance(z, z), posinf=0, neginf=0)
            step = (np.linalg.pinv(slopes) @ changes.T[:, :, None])[:, :, 0].T
            z[control_rows] = np.clip(
                controls - step, controls / LARGEST_STEP, controls * LARGEST_STEP
            )
    return z[control_rows]
