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
from bioecon.policy.projection import UNFISHED_SIZE, Projection
from bioecon.policy.replicates import replicates_for
from bioecon.policy.rules import Manager
from bioecon.policy.zones import Zones, doubts_about, reference_size, zones_of

LARGEST_QUOTA = 1e3  # times the typical abundance: the upper end of the bisection
BISECTIONS = 40  # these narrow a quota to about 1e-9 of the typical abundance
NONE_IS_SAFE = -1  # the quota of a replicate that falls below the level even with no catch
_ZONE_LEVELS = {name: internal(name) for name in ("healthy", "critical")}  # a level may name these


def _safe_quotas(
    projection: Projection,
    level: sp.Expr,
    largest: float,
    seed: int,
    blocks: list[tuple[int, int]],
) -> np.ndarray:
    """Return each replicate's largest safe quota up to `largest`, for one worker's `blocks`.

    A quota is safe if it can be taken in full, and the stock ends no year below the `level`. The
    result is NONE_IS_SAFE where even a moratorium falls below it, and NaN where that is undefined.
    """

    def for_block(block: int, size: int) -> np.ndarray:
        """Bisect for all the replicates of one block together."""
        prepared = projection.prepare(projection.noise(seed, block, size))
        floor = evaluate(level, prepared)

        def tallies_under(quotas: np.ndarray) -> dict[str, np.ndarray]:
            tallies, _ = projection.run(prepared.new_child({CATCH.name: quotas}), size)
            return tallies

        def is_safe(quotas: np.ndarray) -> np.ndarray:
            tallies = tallies_under(quotas)
            return (tallies["lowest"] >= floor) & (tallies["cuts"] + tallies["undefined"] == 0)

        moratorium = tallies_under(np.zeros(size))
        safe = bisect(is_safe, np.zeros(size), np.full(size, largest), BISECTIONS)
        safe = np.where(moratorium["lowest"] >= floor, safe, NONE_IS_SAFE)
        failed = (moratorium["undefined"] > 0) | np.isnan(floor)
        return np.where(failed, np.nan, safe)

    return np.concatenate([for_block(block, size) for block, size in blocks])


def _read_level(model: Model, text: Text) -> sp.Expr:
    """Parse the level into an expression in the parameters and each replicate's unfished size.

    As in the zones, `bmsy`, `healthy` and `critical` are kept as shares of that size.
    """
    level = parse(text, model.scope(LANDMARKS | _ZONE_LEVELS))
    if level.has(*_ZONE_LEVELS.values()):
        zones = zones_of(model)
        sizes = {
            _ZONE_LEVELS["healthy"]: zones.healthy * UNFISHED_SIZE,
            _ZONE_LEVELS["critical"]: zones.critical * UNFISHED_SIZE,
        }
        level = level.xreplace(sizes)
    if level.has(BMSY):
        level = level.xreplace({BMSY: UNFISHED_SIZE * with_landmarks(model, BMSY / UNFISHED)})
    level = with_landmarks(model, level.xreplace({UNFISHED: UNFISHED_SIZE}))
    model.equations.names.restrict(level, {*model.equations.names.constants, UNFISHED_SIZE.name})
    return level


def _quota_borne_by(share: float, ordered: np.ndarray) -> float:
    """Return the largest quota that this share of replicates can bear, given each one's, sorted."""
    needed = math.ceil(share * len(ordered) - tolerances.ZERO)
    return float(ordered[len(ordered) - needed])


def goal(level: float, horizon: float) -> str:
    """Say what a safe quota does, as a phrase that begins with its verb."""
    rounded = float(f"{level:.4g}")
    return f"keeps the stock at or above {number(rounded)} in each of the next {horizon} years"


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
    """Find the largest constant quota that keeps the stock `above` a level in every year.

    `asked` is the number of replicates, or None for the default. Raise SolveError if not even a
    moratorium does so with that `probability`.
    """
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
    with located("`above`"):
        level = _read_level(model, above)
    reference = unfished(model) if level.has(UNFISHED_SIZE) else reference_size(model)
    risk = replicates.risk(model)
    projection = project_constant_catch(risk, Manager(model), horizon, Zones(reference))

    typical_point = dict(zip(model.equations.variable_names, scales_of(model).variables))
    largest = LARGEST_QUOTA * float(model.abundance_at(typical_point))
    safe = np.concatenate(list(replicates.share(_safe_quotas, projection, level, largest)))
    failed = int(np.isnan(safe).sum())
    safe = np.sort(safe[~np.isnan(safe)])
    stated_level = float(evaluate(level, model.values().plus({UNFISHED_SIZE.name: reference})))
    if not len(safe) or _quota_borne_by(probability, safe) < 0:
        aim = goal(stated_level, horizon)
        if replicates.count:
            under_moratorium = (safe >= 0).sum() / max(len(safe), 1)
            aim += (
                f" with probability {probability:g}: a moratorium does so in "
                f"{under_moratorium:.0%} of replicates"
            )
        raise SolveError(f"{model.name}: no quota {aim}. Lower `above` or `probability`.")

    quota = _quota_borne_by(probability, safe)
    error = percentile_with_error(safe, 1 - probability)[1] if replicates.count else 0.0
    row = {
        "quota": quota,
        "quota_error": error,
        "probability": (safe >= quota).mean(),
        "level": stated_level,
        "horizon": horizon,
        "replicates": replicates.count,
        "failed": failed,
    }
    shares = np.arange(1, 100) / 100
    quotas = [_quota_borne_by(share, safe) for share in shares]
    curve = pd.DataFrame({"probability": shares, "quota": quotas})
    doubts = doubts_about(above, "`above`", reference_size(model))
    return SafeQuota(row, curve[curve["quota"] >= 0], probability, replicates.seed, doubts)
