"""The `montecarlo` result: histories under drawn parameters, weighted by any surveys."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy as sp

from bioecon import limits
from bioecon.compile.tape import evaluate
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.simulate import simulate
from bioecon.errors import InputError, SolveError, located, unknown
from bioecon.history.likelihood import Likelihood
from bioecon.history.sampling import FATES, Design, effective_size, resample, summary, weights_of
from bioecon.history.saved import SAVED_DRAWS, estimated_document, save
from bioecon.history.solutions import Target, read_target, target_size
from bioecon.model.distributions import Distribution, read_distribution
from bioecon.model.equations import read_constraints
from bioecon.model.expression import Scope
from bioecon.model.model import Model
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, thinned
from bioecon.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_DRAWS = 200  # an effective sample below this gets a warning
BAND_DRAWS = 4000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MonteCarlo(Result):
    """A row for each quantity. For a fate, `mean` is its share and `sd` that share's error.

    `details` has `draws`, `trajectory`, `correlations`, `inputs`, and any `cases` and `grid`.
    """

    effective_size: float
    _design: Design
    _settings: Mapping[str, Any]

    def save(self, file: PathLike) -> None:
        """Write a problem file with resampled draws, centred on the draw nearest to the medians."""
        design, draws = self._design, self._details["draws"]
        weights = (draws["weight"] * draws.get("plausible", ~draws["extinct"])).to_numpy()
        if not weights.any():
            raise SolveError(f"{design.model.name}: no surviving, plausible draw is left to save.")
        names = [*design.drawn, *([design.solve] if design.target else [])]
        kept = draws.iloc[resample(weights, SAVED_DRAWS, design.seed)]
        central = kept[names].iloc[
            ((kept[[*names, "final"]].rank(pct=True) - 0.5) ** 2).sum(axis=1).argmin()
        ]
        model = design.model.with_parameters(central.to_dict())
        save(
            file, estimated_document(model, kept[names], "montecarlo", design.seed, self._settings)
        )

    def _views(self) -> list[View]:
        captions = {
            "correlations": "Correlation of each input with the outcomes",
            "inputs": (
                "The draws themselves: autocorrelations, and the largest correlation with "
                "another input"
            ),
            "cases": "Shares of each fate in the problem's cases",
            "grid": "The deterministic grid",
        }
        tables = {name: self._details[name] for name in captions if name in self._details}
        return [
            View(self._table, mixed=True),
            *(
                View(thinned(table), captions[name], mixed=name == "inputs")
                for name, table in tables.items()
            ),
        ]

    def _draw(self) -> "Figure":
        from bioecon.results.plots import history as plots

        return plots.montecarlo(self._design, self._details)


def _distributions(model: Model, texts: Mapping[str, str]) -> dict[str, Distribution]:
    model.need_free(texts, "drawn")
    found = {}
    for name, text in texts.items():
        with located(f"--draw {name}"):
            found[name] = read_distribution(text, model)
    return found


def _target(model: Model, target: Target | None) -> tuple[int, Distribution] | None:
    if target is None:
        return None
    year, text = read_target(model, target)
    if "(" not in text:
        return year, Distribution("uniform", target_size(text), target_size(text))
    with located("--target"):
        return year, read_distribution(text, model)


def _plausible(model: Model, draws: pd.DataFrame, require: Sequence[str]) -> np.ndarray:
    """Draws that survive and meet every requirement."""
    known = {
        **model.parameters,
        **{name: draws[name].to_numpy() for name in draws if not name.startswith("@")},
    }

    def resolve(name: str) -> sp.Expr:
        if name not in known:
            raise unknown("name", name, known)
        return sp.Symbol(name)

    with located("--require"):
        limits_met = [
            evaluate(c.expression, known) >= 0 for c in read_constraints(require, Scope(resolve))
        ]
    return np.logical_and.reduce(np.broadcast_arrays(~draws["extinct"].to_numpy(), *limits_met))


def _shares(draws: pd.DataFrame, weights: np.ndarray) -> dict[str, float]:
    return {fate: float(weights @ draws[fate]) for fate in (*FATES, "plausible") if fate in draws}


def montecarlo(
    model: Model,
    draw: Mapping[str, str] | None = None,
    target: Target | None = None,
    solve: str | None = None,
    require: Sequence[str] = (),
    draws: int | None = None,
    seed: int = 0,
) -> MonteCarlo:
    model = model.from_start()
    model.need_history()
    stated, solve = model.spec.montecarlo, solve or model.spec.reconstruct.solve
    count, seed = (
        limits.count("--draws", stated.draws if draws is None else draws, limits.DRAWS),
        limits.seed(seed),
    )
    target, require = target or stated.target, list(require or stated.require)
    inherited = {
        n: text
        for n, text in stated.draw.items()
        if n not in model.fixed and not (target and n == solve)
    }
    texts = inherited | dict(draw or {})
    if not texts and target is None:
        raise InputError(
            f"{model.name}: nothing is drawn. Give a distribution, like --draw "
            '"r=uniform(0.03,0.05)".'
        )
    if target is not None:
        model.need_free([solve], "solved for")
        if solve in texts:
            raise InputError(
                f"{solve} is solved from the target, so it cannot also be drawn. Drop one of them."
            )
    weighted = bool(model.own_surveys or model.spec.surveys)
    if weighted:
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
        rows.append(
            {
                "name": fate,
                "mean": share,
                "sd": error,
                "lower": max(0, share - 1.96 * error),
                "upper": min(1, share + 1.96 * error),
            }
        )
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
        details["grid"] = simulate(model, stated.grid).details["summary"]
    settings = {"draw": texts, "require": require, "draws": count} | (
        {"target": "{}={}".format(*read_target(model, target))} if target else {}
    )
    return MonteCarlo(
        title=f"{model.title}: {count:,} Monte Carlo draws (seed {seed})",
        _table=pd.DataFrame(rows),
        notes=tuple(_notes(design, weights, failures, require, filtered)),
        _details=details,
        effective_size=effective_size(weights),
        _design=design,
        _settings={"montecarlo": settings, "reconstruct": {"solve": solve}},
    )


def _notes(
    design: Design, weights: np.ndarray, failures: int, require: Sequence[str], filtered: bool
) -> list[str]:
    size = effective_size(weights)
    how = (
        "Draws are weighted by the surveys."
        if design.weighted
        else (
            "No surveys weight the draws, so a drawn parameter's interval is only that of its "
            "input."
        )
    )
    notes = [
        f"{how} Limits are 2.5 and 97.5 percentiles. The effective sample size is {size:,.0f}."
    ]
    if require and not filtered:
        notes.append(
            f"Warning: no draw survives with {' and '.join(require)}, so the quantities are over "
            "all draws."
        )
    elif require:
        notes.append(
            "Quantities are over the plausible draws, which survive with "
            f"{' and '.join(require)}; fates are over all."
        )
    if size < FEW_DRAWS:
        notes.append(
            f"Warning: an effective sample size of {size:,.0f} is too small to trust. Raise "
            "--draws, or narrow the distributions."
        )
    if failures:
        notes.append(
            f"{failures:,} of {len(weights):,} draws failed, with no solution or an undefined "
            "equation, and are left out."
        )
    return notes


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
    runs = replay.run(
        {
            name: kept[name].to_numpy()
            for name in [*design.drawn, *([design.solve] if design.target else [])]
        }
    )
    sizes = np.where(replay.years[:, None] < runs.failed, runs.records[0], 0.0)
    median, lower, upper = np.percentile(sizes, [50, 2.5, 97.5], axis=1)
    catch = np.append(replay.recorded_catch(), np.nan)
    return pd.DataFrame(
        {
            "year": replay.years,
            "mean": sizes.mean(axis=1),
            "median": median,
            "lower": lower,
            "upper": upper,
            "catch": catch,
        }
    )
