"""The work behind the `montecarlo` command: the histories of a stock under drawn parameters.

This is importance sampling. Parameters are drawn from the distributions that the user states, and
each draw is weighted by the likelihood of any surveys. With a target, one more parameter is solved
for in each draw, so that the stock passes through a known size.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from bioecon import defaults, limits
from bioecon.compile.tape import evaluate
from bioecon.dynamics.landmarks import LANDMARKS, among, batch_landmarks
from bioecon.dynamics.production import Production
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.simulate import trajectories
from bioecon.errors import InputError, SolveError, located, unknown
from bioecon.history.likelihood import Likelihood
from bioecon.history.sampling import FATES, Design, effective_size, resample, summary, weights_of
from bioecon.history.saved import SAVED_DRAWS, Estimates
from bioecon.history.solutions import Target, read_target, target_size
from bioecon.model.distributions import Distribution, read_distribution
from bioecon.model.equations import read_constraints
from bioecon.model.expression import Scope
from bioecon.model.model import Model
from bioecon.model.variables import names_in
from bioecon.tables.text import log

BAND_DRAWS = 4000  # at most, that are replayed for the trajectory's percentiles
FEWEST_FOR_CORRELATIONS = 10  # draws
TWO_SIDED_5_PERCENT = 1.96  # standard errors on each side of a 95% interval


@dataclass(frozen=True)
class Sample:
    """The weighted draws of a Monte Carlo run, and their summaries."""

    design: Design
    table: pd.DataFrame  # a row for each quantity, and for the share of each fate
    details: dict[str, pd.DataFrame]  # the draws, the trajectory and the diagnostics
    effective_size: float  # the number of equally weighted draws that would be as precise
    failures: int  # draws with no solution, or with an undefined equation
    filtered: bool  # whether the quantities are over the plausible draws only
    settings: dict[str, Any]  # the [montecarlo] section that would repeat it

    def estimates(self) -> Estimates:
        """Return what is to be saved: resampled draws, centred on the one nearest the medians.

        The medians themselves need not survive the catches.
        """
        design = self.design
        draws = self.details["draws"]
        is_usable = draws.get("plausible", ~draws["extinct"])
        weights = (draws["weight"] * is_usable).to_numpy()
        if not weights.any():
            raise SolveError(f"{design.model.name}: no surviving, plausible draw is left to save.")
        names = design.varying
        kept = draws.iloc[resample(weights, SAVED_DRAWS, design.seed)]
        ranks = kept[[*names, "final"]].rank(pct=True)
        nearest = ((ranks - 0.5) ** 2).sum(axis=1).argmin()
        model = design.model.with_parameters(kept[names].iloc[nearest].to_dict())
        sections = {"montecarlo": self.settings, "reconstruct": {"solve": design.solve}}
        return Estimates(model, kept[names], "montecarlo", design.seed, sections)


def sample(
    model: Model,
    draw: Mapping[str, str] | None = None,
    target: Target | None = None,
    solve: str | None = None,
    require: Sequence[str] = (),
    draws: int | None = None,
    seed: int = defaults.SEED,
) -> Sample:
    """Check the arguments of `Problem.montecarlo`, and make, weight and summarise the draws.

    What is not given comes from the problem's [montecarlo] section. That section's cases and grid
    are run too, unless `draw` is given.
    """
    model = model.from_start()
    model.need_history()
    section = model.spec.montecarlo
    target = target or section.target
    if solve and not target:
        log.info("There is no `target`, so `solve` changes nothing.")
    solve = solve or model.spec.reconstruct.solve
    count = limits.count("`draws`", section.draws if draws is None else draws, limits.DRAWS)
    seed = limits.seed(seed)
    require = list(require or section.require)
    texts = _texts_to_draw(model, draw, target, solve)
    design = _design(model, texts, target, solve, seed)
    model = design.model

    frame, all_weights = _weighted_draws(design, count, require)
    failures = int(frame["@nll"].isna().sum())
    if not all_weights.any():
        if failures == count:
            unmet = "has a solution"
        else:
            unmet = "survives the catches, so none can explain the surveys"
        raise SolveError(
            f"{model.name}: none of the {count:,} draws {unmet}. Change the distributions or the "
            "target."
        )
    # The quantities are over the plausible draws, if there are any. The fates are over all draws.
    filtered = bool(require) and all_weights @ frame["plausible"] > 0
    weights = all_weights
    if filtered:
        weights = weights_of(np.where(frame["plausible"], frame["@nll"], np.inf))
    size = effective_size(weights)
    rows = [
        *_quantity_rows(frame, weights),
        *_fate_rows(frame, all_weights),
        {"name": "effective_size", "mean": size},
        {"name": "failed", "mean": failures},
    ]

    details = _diagnostics(design, frame, all_weights)
    details["draws"] = frame.drop(columns="@nll").assign(weight=weights)
    details["trajectory"] = _trajectory(design, frame, weights)
    if not draw and section.cases:
        details["cases"] = _fates_by_case(design, texts, count, require)
    if not draw and section.grid:
        details["grid"] = trajectories(model, section.grid)[1]
    settings: dict[str, Any] = {"draw": texts, "require": require, "draws": count}
    if target:
        year, size_text = read_target(model, target)
        settings["target"] = f"{year}={size_text}"
    return Sample(design, pd.DataFrame(rows), details, size, failures, filtered, settings)


def _texts_to_draw(
    model: Model, draw: Mapping[str, str] | None, target: Target | None, solve: str
) -> dict[str, str]:
    """Return each drawn parameter's distribution as text, from `draw` or else from the problem.

    The problem's own is not used for a parameter that the user has set, or that is solved for.
    """
    inherited = {
        name: text
        for name, text in model.spec.montecarlo.draw.items()
        if name not in model.fixed and not (target and name == solve)
    }
    texts = inherited | dict(draw or {})
    if not texts and target is None:
        raise InputError(
            f"{model.name}: nothing is drawn. Give a distribution, like "
            '`draw={"r": "uniform(0.03,0.05)"}`.'
        )
    if target is not None:
        model.need_free([solve], "solved for")
        if solve in texts:
            raise InputError(
                f"{solve} is solved from the target, so it cannot also be drawn. Drop one of them."
            )
    return texts


def _design(
    model: Model, texts: Mapping[str, str], target: Target | None, solve: str, seed: int
) -> Design:
    """Return the design of a run, with a history that reaches the target and any surveys."""
    weighted = bool(model.own_surveys or model.spec.surveys)
    if target is not None:
        year, _ = read_target(model, target)
        model = model.with_history_until(year)
    if weighted:
        model = model.reaching_surveys()
        Likelihood(Replay(model))  # refuses unusable surveys before anything is drawn
    distributions = _read_distributions(model, texts)
    return Design(model, distributions, _read_drawn_target(model, target), solve, weighted, seed)


def _read_distributions(model: Model, texts: Mapping[str, str]) -> dict[str, Distribution]:
    texts = model.spread(texts)
    model.need_free(texts, "drawn")
    distributions = {}
    for name, text in texts.items():
        with located(f'`draw["{name}"]`'):
            distributions[name] = read_distribution(text, model)
    return distributions


def _read_drawn_target(model: Model, target: Target | None) -> tuple[int, Distribution] | None:
    """Return the target's year and the distribution of its size, which may be a single number."""
    if target is None:
        return None
    year, text = read_target(model, target)
    if "(" not in text:
        size = target_size(text)
        return year, Distribution("uniform", (size, size))
    with located("`target`"):
        return year, read_distribution(text, model)


def _weighted_draws(
    design: Design, count: int, require: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each draw, and its weight, which takes no account of what is `require`d."""
    draws = design.sample(count)
    if require:
        draws["plausible"] = _are_plausible(design.model, draws, require)
    return draws, weights_of(draws["@nll"].to_numpy())


def _are_plausible(model: Model, draws: pd.DataFrame, require: Sequence[str]) -> np.ndarray:
    """Return whether each draw survives and meets every requirement.

    A requirement may use the parameters, the columns of `draws`, and landmarks like `bmsy`.
    """
    columns = {name: draws[name].to_numpy() for name in draws if not name.startswith("@")}
    values = {**model.parameters, **columns}

    def resolve(name: str) -> sp.Expr:
        if name in values:
            return sp.Symbol(name)
        if name in LANDMARKS:
            return LANDMARKS[name]
        raise unknown("name", name, [*values, *LANDMARKS])

    with located("`require`"):
        slacks = [limit.expression for limit in read_constraints(require, Scope(resolve))]
    if landmarks := among(names_in(*slacks)):
        batch = {name: draws[name].to_numpy() for name in draws if name in model.parameters}
        values |= batch_landmarks(Production(model, batch), landmarks)
    is_plausible = ~draws["extinct"].to_numpy()
    for slack in slacks:
        is_plausible = is_plausible & (evaluate(slack, values) >= 0)
    return is_plausible


def _quantity_rows(draws: pd.DataFrame, weights: np.ndarray) -> list[dict[str, Any]]:
    """Return the weighted summary of each column of `draws` that is not a fate."""
    return [
        {"name": name, **summary(draws[name].to_numpy(), weights)}
        for name in draws
        if not name.startswith("@") and name not in (*FATES, "plausible")
    ]


def _fate_shares(draws: pd.DataFrame, weights: np.ndarray) -> dict[str, float]:
    """Return the weighted share of the draws that meet each fate, and that are plausible."""
    return {fate: float(weights @ draws[fate]) for fate in (*FATES, "plausible") if fate in draws}


def _fate_rows(draws: pd.DataFrame, weights: np.ndarray) -> list[dict[str, Any]]:
    """Return each fate's share, with its binomial standard error and normal 95% limits."""
    rows = []
    for fate, share in _fate_shares(draws, weights).items():
        error = np.sqrt(max(share * (1 - share), 0) / effective_size(weights))
        lower = max(0, share - TWO_SIDED_5_PERCENT * error)
        upper = min(1, share + TWO_SIDED_5_PERCENT * error)
        rows.append({"name": fate, "mean": share, "sd": error, "lower": lower, "upper": upper})
    return rows


def _fates_by_case(
    design: Design, texts: dict[str, str], count: int, require: Sequence[str]
) -> pd.DataFrame:
    """Return the share of each fate in each of the problem's cases, which change some `texts`."""
    model = design.model
    rows = []
    for label, changes in model.spec.montecarlo.cases.items():
        case = replace(design, drawn=_read_distributions(model, texts | changes))
        draws, weights = _weighted_draws(case, count, require)
        failures = draws["@nll"].isna().sum()
        rows.append({"case": label, **_fate_shares(draws, weights), "failed": failures})
    return pd.DataFrame(rows)


def _diagnostics(
    design: Design, draws: pd.DataFrame, weights: np.ndarray
) -> dict[str, pd.DataFrame]:
    """Return each input's weighted correlation with the outcomes, and checks of its raw draws.

    The checks are its mean, its sd, its autocorrelations and its largest correlation with another
    input. There are no tables if nothing varies, or if the draws are very few.
    """
    inputs = list(design.drawn)
    outcomes = ["nadir", "final"]
    if design.target:
        inputs.append("target")
        outcomes.insert(0, design.solve)
    inputs = [name for name in inputs if draws[name].nunique() > 1]
    if not inputs or len(draws) < FEWEST_FOR_CORRELATIONS:
        return {}
    has_weight = weights > 0
    variables = draws.loc[has_weight, [*inputs, *outcomes]].to_numpy().T
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a single draw may hold all the weight
        covariance = np.cov(variables, aweights=weights[has_weight], ddof=0)
        variances = np.diag(covariance)
        correlation = covariance / np.sqrt(np.outer(variances, variances))
    with_outcomes = correlation[: len(inputs), len(inputs) :]
    among_inputs = draws[inputs].corr().to_numpy() - np.eye(len(inputs))
    rows = [
        {
            "input": name,
            "mean": draws[name].mean(),
            "sd": draws[name].std(),
            "lag_1": draws[name].autocorr(1),
            "lag_2": draws[name].autocorr(2),
            "mutual": with_others[np.abs(with_others).argmax()],
        }
        for name, with_others in zip(inputs, among_inputs)
    ]
    return {
        "correlations": pd.DataFrame({"input": inputs, **dict(zip(outcomes, with_outcomes.T))}),
        "inputs": pd.DataFrame(rows),
    }


def _trajectory(design: Design, draws: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """Return the stock's mean, median and 95% limits by year, over resampled draws.

    A stock counts as 0 from the year in which it fails.
    """
    replay = Replay(design.model)
    kept = draws.iloc[resample(weights, min(BAND_DRAWS, len(draws)), design.seed)]
    runs = replay.run({name: kept[name].to_numpy() for name in design.varying})
    sizes = np.where(replay.years[:, None] < runs.failed, runs.records[0], 0.0)
    median, lower, upper = np.percentile(sizes, [50, 2.5, 97.5], axis=1)
    columns = {
        "year": replay.years,
        "mean": sizes.mean(axis=1),
        "median": median,
        "lower": lower,
        "upper": upper,
        "catch": np.append(replay.recorded_catch(), np.nan),
    }
    return pd.DataFrame(columns)
