"""The largest constant quota that keeps the stock above a level with a stated probability.

Each replicate has its own largest safe quota, found by bisection. The answer is the quota that
the stated share of replicates can bear, and comes with that percentile's Monte Carlo error.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from bioecon import defaults, limits
from bioecon.compile.tape import evaluate
from bioecon.dynamics.landmarks import BMSY, LANDMARKS, UNFISHED, with_landmarks
from bioecon.dynamics.production import unfished
from bioecon.dynamics.scales import scales_of
from bioecon.errors import InputError, SolveError, located
from bioecon.model.expression import Text, parse
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.model.shocks import read_risk
from bioecon.model.variables import internal
from bioecon.numerics import tolerances
from bioecon.numerics.roots import bisect
from bioecon.output.terminal import number
from bioecon.policy.constant import CATCH, project_constant_catch
from bioecon.policy.measures import percentile_with_error
from bioecon.policy.projection import FULL, Projection
from bioecon.policy.replicates import replicates_for
from bioecon.policy.rules import Manager
from bioecon.policy.zones import Zones, doubts_about, reference_size, zones_of

_ZONES = {name: internal(name) for name in ("healthy", "critical")}


def _safe_quotas(
    projection: Projection, level: sp.Expr, top: float, seed: int, sizes: list[tuple[int, int]]
) -> np.ndarray:
    """For each replicate; -1 where even a moratorium falls below the level, NaN where it fails."""

    def for_block(block: int, size: int) -> np.ndarray:
        prepared = projection.prepare(projection.noise(seed, block, size))
        floor = evaluate(level, prepared)

        def under(quotas: np.ndarray) -> dict[str, np.ndarray]:
            return projection.run(prepared.new_child({CATCH.name: quotas}), size)[0]

        def is_safe(quotas: np.ndarray) -> np.ndarray:
            tallies = under(quotas)
            return (tallies["lowest"] >= floor) & (tallies["cuts"] + tallies["undefined"] == 0)

        idle, safe = under(np.zeros(size)), bisect(is_safe, np.zeros(size), np.full(size, top), 40)
        failed = (idle["undefined"] > 0) | np.isnan(floor)
        return np.where(failed, np.nan, np.where(idle["lowest"] >= floor, safe, -1))

    return np.concatenate([for_block(*block) for block in sizes])


def _level(model: Model, text: Text) -> sp.Expr:
    """As in the zones, `bmsy` is kept as a share of each replicate's own unfished size."""
    level = parse(text, model.scope(LANDMARKS | _ZONES))
    if level.has(*_ZONES.values()):
        zones = zones_of(model)
        level = level.xreplace({symbol: getattr(zones, n) * FULL for n, symbol in _ZONES.items()})
    if level.has(BMSY):
        level = level.xreplace({BMSY: FULL * with_landmarks(model, BMSY / UNFISHED)})
    level = with_landmarks(model, level.xreplace({UNFISHED: FULL}))
    model.equations.names.restrict(level, {*model.equations.names.constants, FULL.name})
    return level


def goal(level: float, horizon: float) -> str:
    return (
        f"keeps the stock at or above {number(float(f'{level:.4g}'))} in each of the next "
        f"{horizon} years"
    )


class SafeQuota(NamedTuple):
    """The largest quota that is safe with the `probability` that was asked for."""

    row: dict[str, float]  # the quota, its error, and how it was found
    curve: pd.DataFrame  # the quotas at other probabilities
    probability: float
    seed: int
    doubts: list[str]  # about the level


def largest_safe_quota(
    model: Model, probability: float, above: Text, horizon: int, asked: int | None, seed: int
) -> SafeQuota:
    """Find the largest constant quota that keeps the stock `above` a level in every year."""
    model.need_control()
    horizon = limits.count("the horizon", horizon, limits.YEARS)
    horizon = model.time().whole_years(model.time().periods(horizon))
    if not 0 < to_float(probability) < 1:
        raise InputError(
            f"`probability` is {probability:g}, but must lie between 0 and 1, like 0.8 for 80%."
        )
    if not read_risk(model).exists:
        asked = 0  # the result says that nothing is uncertain
    replicates = replicates_for(model, asked, seed, defaults.QUOTA_REPLICATES)
    manager = Manager(model)
    with located("`above`"):
        level = _level(model, above)
    reference = unfished(model) if level.has(FULL) else reference_size(model)
    projection = project_constant_catch(replicates.risk(model), manager, horizon, Zones(reference))
    top = 1e3 * float(
        model.abundance_at(dict(zip(model.equations.variable_names, scales_of(model).variables)))
    )
    safe = np.concatenate([*replicates.share(_safe_quotas, projection, level, top)])
    failed = int(np.isnan(safe).sum())
    safe = np.sort(safe[~np.isnan(safe)])
    size = float(evaluate(level, model.values().plus({FULL.name: reference})))

    def borne(share: float) -> float:
        return float(safe[len(safe) - math.ceil(share * len(safe) - tolerances.ZERO)])

    if not len(safe) or borne(probability) < 0:
        share = (safe >= 0).sum() / max(len(safe), 1)
        chance = (
            f" with probability {probability:g}: a moratorium does so in {share:.0%} of replicates"
        )
        aim = goal(size, horizon) + chance * bool(replicates.count)
        raise SolveError(f"{model.name}: no quota {aim}. Lower `above` or `probability`.")
    error = percentile_with_error(safe, 1 - probability)[1] if replicates.count else 0.0
    row = {
        "quota": borne(probability),
        "quota_error": error,
        "probability": (safe >= borne(probability)).mean(),
        "level": size,
        "horizon": horizon,
        "replicates": replicates.count,
        "failed": failed,
    }
    shares = np.arange(1, 100) / 100
    curve = pd.DataFrame({"probability": shares, "quota": [borne(share) for share in shares]})
    doubts = doubts_about(above, "`above`", reference_size(model))
    return SafeQuota(row, curve[curve["quota"] >= 0], probability, replicates.seed, doubts)
