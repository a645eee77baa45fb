"""Where the search for steady states starts: stocks of every size, and guesses at what binds."""

import itertools

import numpy as np

from bioecon.dynamics.scales import Scales
from bioecon.model.model import Model
from bioecon.numerics.newton import Residual, jacobian
from bioecon.optimum.conditions import Conditions
from bioecon.optimum.domain import Domain

INTERIOR_STARTS = 64
CORNER_STARTS = 10
MOST_CORNERS = 60
WIDE_STARTS = 48
WORK = 500_000  # starts, times the entries of the Jacobian at each
FEW_INTERIOR, FEW_CORNERS = 16, 8  # for a model with many corners, whose guesses are corrected


def has_many_corners(conditions: Conditions) -> bool:
    return len(conditions.equations.controls) > 3 or len(conditions.equations.states) > 30


def starts_for(
    model: Model, conditions: Conditions, scales: Scales, balance: Residual
) -> tuple[np.ndarray, np.ndarray]:
    """Scaled unknowns [unknown, start], and the limits [limit, start] that are held to bind.

    Stocks are measured from zero, and again from any other `min`, or downwards if there is none.
    """
    states = model.equations.states
    found = [
        _measured_from(np.zeros(len(states)), np.ones(len(states)), conditions, scales, balance)
    ]
    floors = np.array([Domain(model).span(state.lower)[0] for state in states]) / scales.states
    if floors.any():
        has_floor = np.isfinite(floors)
        tops = np.maximum(scales.resting / scales.states, np.where(floors < -1, -1, 1))
        spans = np.where(has_floor, np.abs(tops - floors), -1)
        found.append(
            _measured_from(np.where(has_floor, floors, 0), spans, conditions, scales, balance)
        )
    starts, binding = zip(*found)
    return np.hstack(starts), np.hstack(binding)


def _measured_from(
    origins: np.ndarray,
    spans: np.ndarray,
    conditions: Conditions,
    scales: Scales,
    balance: Residual,
) -> tuple[np.ndarray, np.ndarray]:
    """The same, with each scaled stock at its origin plus some multiple of its span."""
    equalities = np.array([c.equality for c in conditions.limits], bool)
    primal = len(scales.variables)
    limits = conditions.limits
    random = np.random.default_rng(0)
    states = len(scales.states)
    controls = len(scales.controls)
    # A state at zero is also found with its harvest at zero, so a large model skips those.
    skipped = {state.symbol for state in conditions.equations.states} if states > 3 else set()
    optional = [k for k, c in enumerate(limits) if not c.equality and c.expression not in skipped]
    subsets = itertools.chain.from_iterable(
        itertools.combinations(optional, n) for n in range(1, controls + 1)
    )
    corners = list(itertools.islice(subsets, MOST_CORNERS))
    affordable = WORK // (len(conditions.unknowns) + len(limits)) ** 2
    repeats = np.clip(affordable // max(len(corners), 1), 1, CORNER_STARTS * min(states, 2))
    guesses: list[tuple[int, ...]] = [()] * int(
        np.clip(affordable // 4, FEW_INTERIOR, INTERIOR_STARTS)
    )
    guesses += corners * int(repeats)
    if has_many_corners(conditions):
        singles = [(k,) for k in optional[:FEW_CORNERS] if controls <= 3]
        guesses = [*guesses[:FEW_INTERIOR], *singles, *singles]
    binding = np.tile(equalities[:, None], len(guesses))
    for column, subset in enumerate(guesses):
        binding[list(subset), column] = True
    z = np.zeros((len(conditions.unknowns) + len(limits), len(guesses)))
    level = np.where(
        random.random(len(guesses)) < 0.75,
        random.uniform(0.03, 1.2, len(guesses)),
        10 ** random.uniform(-3, -1, len(guesses)),
    )
    jitter = (
        random.random((states, len(guesses))) * (random.random(len(guesses)) < 0.5) * (states <= 6)
    )
    shape = np.where(scales.resting > 0, scales.resting / scales.states, 1.0)[:, None]
    z[:states] = origins[:, None] + spans[:, None] * shape * level * 5.0**-jitter
    z[states:primal] = level * 10 ** random.uniform(-1.3, 0.8, (controls, len(guesses)))
    if states > 2:
        return z, binding
    # Stocks of every size, lest the search depend on the scales, each with no bound binding
    # and with each one.
    sizes = np.concatenate(
        [np.geomspace(1e-3, 1e3, WIDE_STARTS), np.linspace(0.05, 1.5, WIDE_STARTS)]
    )
    held = np.column_stack(
        [equalities, *(equalities | (np.arange(len(limits)) == k) for k in optional)]
    )
    sizes = np.concatenate([sizes, *[sizes[::6]] * len(optional)])
    wide = np.zeros((len(z), len(sizes)))
    wide[:primal] = sizes
    wide[1:states] *= 10 ** random.uniform(-0.7, 0.7, (states - 1, len(sizes)))
    wide[states:primal] = 0.3 * np.minimum(sizes, 1)
    wide[:states] = origins[:, None] + spans[:, None] * wide[:states]
    wide[states:primal] = _sustaining(balance, wide, states, primal)
    counts = [2 * WIDE_STARTS, *[WIDE_STARTS // 3] * len(optional)]
    return np.hstack([z, wide]), np.hstack([binding, held.repeat(counts, axis=1)])


def _sustaining(balance: Residual, z: np.ndarray, states: int, primal: int) -> np.ndarray:
    """Controls that come near to holding the states of `z` still, by Gauss-Newton."""
    z = z.copy()
    with np.errstate(all="ignore"):
        for _ in range(6):
            controls = z[states:primal]
            slopes = np.nan_to_num(jacobian(balance, z, z)[:, :, states:primal], posinf=0, neginf=0)
            step = (
                np.linalg.pinv(slopes)
                @ np.nan_to_num(balance(z, z), posinf=0, neginf=0).T[:, :, None]
            )[:, :, 0].T
            z[states:primal] = np.clip(controls - step, controls / 5, controls * 5)
    return z[states:primal]
