"""Histories under drawn parameters, weighted by any surveys."""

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

BAND_DRAWS = 4000


@dataclass(frozen=True)
class Sample:
    design: Design
    table: pd.DataFrame
    details: dict[str, pd.DataFrame]
    effective_size: float
    failures: int
    filtered: bool  # whether the quantities are over the plausible draws only
    settings: dict[str, Any]  # the [montecarlo] section that would repeat it

    def estimates(self) -> Estimates:
        """Return what is to be saved: resampled draws, centred on the one nearest the medians."""
        design = self.design
        draws = self.details["draws"]
        weights = (draws["weight"] * draws.get("plausible", ~draws["extinct"])).to_numpy()
        if not weights.any():
            raise SolveError(f"{design.model.name}: no surviving, plausible draw is left to save.")
        names = design.varying
        kept = draws.iloc[resample(weights, SAVED_DRAWS, design.seed)]
        ranks = kept[[*names, "final"]].rank(pct=True)
        nearest = ((ranks - 0.5) ** 2).sum(axis=1).argmin()
        model = design.model.with_parameters(kept[names].iloc[nearest].to_dict())
        sections = {"montecarlo": self.settings, "reconstruct": {"solve": design.solve}}
        return Estimates(model, kept[names], "montecarlo", design.seed, sections)


def _distributions(model: Model, texts: Mapping[str, str]) -> dict[str, Distribution]:
    texts = model.spread(texts)
    model.need_free(texts, "drawn")
    found = {}
    for name, text in texts.items():
        with located(f'`draw["{name}"]`'):
            found[name] = read_distribution(text, model)
    return found


def _target(model: Model, target: Target | None) -> tuple[int, Distribution] | None:
    if target is None:
        return None
    year, text = read_target(model, target)
    if "(" not in text:
        return year, Distribution("uniform", (target_size(text),) * 2)
    with located("`target`"):
        return year, read_distribution(text, model)


def _plausible(model: Model, draws: pd.DataFrame, require: Sequence[str]) -> np.ndarray:
    """Draws that survive and meet every requirement."""
    known = {
        **model.parameters,
        **{name: draws[name].to_numpy() for name in draws if not name.startswith("@")},
    }

    def resolve(name: str) -> sp.Expr:
        if name not in known and name not in LANDMARKS:
            raise unknown("name", name, [*known, *LANDMARKS])
        return sp.Symbol(name) if name in known else LANDMARKS[name]

    with located("`require`"):
        required = [limit.expression for limit in read_constraints(require, Scope(resolve))]
    if landmarks := among(names_in(*required)):
        batch = {name: draws[name].to_numpy() for name in draws if name in model.parameters}
        known |= batch_landmarks(Production(model, batch), landmarks)
    limits_met = [evaluate(slack, known) >= 0 for slack in required]
    return np.logical_and.reduce(np.broadcast_arrays(~draws["extinct"].to_numpy(), *limits_met))


def _shares(draws: pd.DataFrame, weights: np.ndarray) -> dict[str, float]:
    return {fate: float(weights @ draws[fate]) for fate in (*FATES, "plausible") if fate in draws}


def sample(
    model: Model,
    draw: Mapping[str, str] | None = None,
    target: Target | None = None,
    solve: str | None = None,
    require: Sequence[str] = (),
    draws: int | None = None,
    seed: int = defaults.SEED,
) -> Sample:
    model = model.from_start()
    model.need_history()
    if solve and not (target or model.spec.montecarlo.target):
        log.info("There is no `target`, so `solve` changes nothing.")
    stated = model.spec.montecarlo
    solve = solve or model.spec.reconstruct.solve
    count = limits.count("`draws`", stated.draws if draws is None else draws, limits.DRAWS)
    seed = limits.seed(seed)
    target = target or stated.target
    require = list(require or stated.require)
    inherited = {
        n: text
        for n, text in stated.draw.items()
        if n not in model.fixed and not (target and n == solve)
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
    weighted = bool(model.own_surveys or model.spec.surveys)
    if target is not None:
        model = model.reaching(read_target(model, target)[0])
    if weighted:
        model = model.reaching_surveys()
        Likelihood(Replay(model))
    design = Design(
        model, _distributions(model, texts), _target(model, target), solve, weighted, seed
    )

    def sampled(design: Design) -> tuple[pd.DataFrame, np.ndarray]:
        frame = design.sample(count)
        if require:
            frame["plausible"] = _plausible(model, frame, require)
        return frame, weights_of(frame["@nll"].to_numpy())

    frame, prior = sampled(design)
    failures = int(frame["@nll"].isna().sum())
    if not prior.any():
        why = (
            "has a solution"
            if failures == count
            else "survives the catches, so none can explain the surveys"
        )
        raise SolveError(
            f"{model.name}: none of the {count:,} draws {why}. Change the distributions or the "
            "target."
        )
    filtered = bool(require) and prior @ frame["plausible"] > 0
    weights = weights_of(np.where(frame["plausible"], frame["@nll"], np.inf)) if filtered else prior
    quantities = [
        name for name in frame if not name.startswith("@") and name not in (*FATES, "plausible")
    ]
    rows = [{"name": name, **summary(frame[name].to_numpy(), weights)} for name in quantities]
    for fate, share in _shares(frame, prior).items():
        error = np.sqrt(max(share * (1 - share), 0) / effective_size(prior))
        lower = max(0, share - 1.96 * error)
        upper = min(1, share + 1.96 * error)
        rows.append({"name": fate, "mean": share, "sd": error, "lower": lower, "upper": upper})
    rows += [
        {"name": "effective_size", "mean": effective_size(weights)},
        {"name": "failed", "mean": failures},
    ]
    details = _diagnostics(design, frame, prior) | {
        "draws": frame.drop(columns="@nll").assign(weight=weights)
    }
    details["trajectory"] = _bands(design, frame, weights)
    if not draw and stated.cases:
        cases = {
            label: sampled(replace(design, drawn=_distributions(model, texts | own)))
            for label, own in stated.cases.items()
        }
        details["cases"] = pd.DataFrame(
            [
                {"case": label, **_shares(*case), "failed": case[0]["@nll"].isna().sum()}
                for label, case in cases.items()
            ]
        )
    if not draw and stated.grid:
        details["grid"] = trajectories(model, stated.grid)[1]
    settings = {"draw": texts, "require": require, "draws": count} | (
        {"target": "{}={}".format(*read_target(model, target))} if target else {}
    )
    size = effective_size(weights)
    return Sample(design, pd.DataFrame(rows), details, size, failures, filtered, settings)


def _diagnostics(
    design: Design, frame: pd.DataFrame, weights: np.ndarray
) -> dict[str, pd.DataFrame]:
    inputs = [
        name
        for name in [*design.drawn, *(["target"] if design.target else [])]
        if frame[name].nunique() > 1
    ]
    if not inputs or len(frame) < 10:
        return {}
    outcomes = [*([design.solve] if design.target else []), "nadir", "final"]
    counted = weights > 0
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a single draw may hold all the weight
        moments = np.cov(
            frame.loc[counted, [*inputs, *outcomes]].to_numpy().T, aweights=weights[counted], ddof=0
        )
        correlations = (moments / np.sqrt(np.outer(*[np.diag(moments)] * 2)))[
            : len(inputs), len(inputs) :
        ]
    mutual = frame[inputs].corr().to_numpy() - np.eye(len(inputs))
    rows = [
        {
            "input": name,
            "mean": frame[name].mean(),
            "sd": frame[name].std(),
            "lag_1": frame[name].autocorr(1),
            "lag_2": frame[name].autocorr(2),
            "mutual": row[np.abs(row).argmax()],
        }
        for name, row in zip(inputs, mutual)
    ]
    return {
        "correlations": pd.DataFrame({"input": inputs, **dict(zip(outcomes, correlations.T))}),
        "inputs": pd.DataFrame(rows),
    }


def _bands(design: Design, frame: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    replay = Replay(design.model)
    kept = frame.iloc[resample(weights, min(BAND_DRAWS, len(frame)), design.seed)]
    runs = replay.run({name: kept[name].to_numpy() for name in design.varying})
    sizes = np.where(replay.years[:, None] < runs.failed, runs.records[0], 0.0)
    median, lower, upper = np.percentile(sizes, [50, 2.5, 97.5], axis=1)
    catch = np.append(replay.recorded_catch(), np.nan)
    centre = {"year": replay.years, "mean": sizes.mean(axis=1), "median": median}
    return pd.DataFrame(centre | {"lower": lower, "upper": upper, "catch": catch})
