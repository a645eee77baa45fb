"""Running every analysis that a problem supports, and putting its finding into words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import pandas as pd

from bioecon.errors import InputError, SolveError
from bioecon.history.montecarlo import sample
from bioecon.history.saved import SAVED_DRAWS
from bioecon.model.model import SAVED, Model, model_of
from bioecon.model.schema import validate
from bioecon.model.shocks import read_risk, replicate_count
from bioecon.output.terminal import number
from bioecon.policy.scenarios import Trial
from bioecon.published.verify import PAPERS, verify
from bioecon.results.assessment import assess
from bioecon.results.comparison import compare
from bioecon.results.equilibria import equilibria
from bioecon.results.fit import Fit, fit, status_in_words
from bioecon.results.montecarlo import montecarlo
from bioecon.results.optimum import Optimum, optimize
from bioecon.results.quota import quota
from bioecon.results.reconstruction import reconstruct
from bioecon.results.result import Result
from bioecon.results.scenarios import scenarios
from bioecon.results.steady import steady_states
from bioecon.results.trajectory import simulate
from bioecon.results.wording import MOST_SHOWN, describe

R = TypeVar("R", bound=Result)
RATES = "0:0.1:0.02"


@dataclass(frozen=True)
class Section:
    heading: str
    command: str  # printed, so that a reader can repeat it from the problem file
    result: Result | None
    finding: str = ""
    reason: str = ""  # why there is no result
    failed: bool = False
    drawn: bool = True


@dataclass
class Analyses:
    model: Model
    horizon: int | None
    replicates: int | None
    seed: int
    sections: list[Section] = field(default_factory=list)

    def _add(
        self,
        heading: str,
        command: str,
        run: Callable[[], R],
        words: Callable[[R], str] | None = None,
        drawn: bool = True,
        must_succeed: bool = True,
    ) -> R | None:
        try:
            result = run()
        except (InputError, SolveError) as error:
            failed = isinstance(error, SolveError) and must_succeed
            self.sections.append(Section(heading, command, None, reason=str(error), failed=failed))
            return None
        finding = words(result) if words else ""
        self.sections.append(
            Section(heading, command, result, finding, failed=not result.passed, drawn=drawn)
        )
        return result

    def run(self) -> None:
        if self.model.history is not None:
            self._past()
        model = self.model
        self._add(
            "Equilibria" + " and MSY" * model.is_harvest,
            "equilibria FILE",
            lambda: equilibria(model),
            None if model.elapsed else _first_note,
        )
        if not model.equations.controls:
            self._add(
                "Path",
                f"simulate FILE{self._years}",
                lambda: simulate(model, None, self.horizon),
                _first_note,
            )
            return
        if model.equations.payoff is not None:
            model.rates(None)
            self._optimum()
        if model.equations.payoff is not None or model.spec.scenarios or model.elapsed:
            self._policies()
        if model.name in PAPERS and not model.fixed:
            self._add(
                "Published values",
                f"verify {model.name}",
                lambda: verify(model.name),
                lambda r: f"The check against the paper: {r.notes[-1]}",
                drawn=False,
            )

    def _past(self) -> None:
        model, saved = self.model, self.model.spec.estimates
        seed = saved.seed if saved else self.seed
        if model.spec.reconstruct.target:
            self._add(
                "Reconstruction", "reconstruct FILE", lambda: reconstruct(model), _reconstructed
            )
        if saved.method == "assess" if saved else model.spec.priors:
            command = f"assess FILE --seed {seed}"
            assessed = self._add("Assessment", command, lambda: assess(model, seed=seed), _assessed)
            if assessed is not None and not saved:
                self.model = model_of(validate(assessed._document()), f"{model.name}, assessed")
        elif (saved.method == "montecarlo") if saved else model.spec.montecarlo.draw:
            self._add(
                "Monte Carlo history",
                f"montecarlo FILE --seed {seed}",
                lambda: montecarlo(sample(model, seed=seed)),
                _sampled,
            )
        elif model.surveys and (model.spec.fit.estimate or {"r", "K"} & model.parameters.keys()):
            refits = 0 if saved else SAVED_DRAWS
            fitted = self._add(
                "Fit to the surveys",
                f"fit FILE --bootstrap {refits} --seed {seed}",
                lambda: fit(model, bootstrap=refits, seed=seed),
                lambda r: _fitted(model.warnings if saved else [SAVED + d for d in r._doubts], r),
            )
            if fitted is not None and not saved:
                self.model = model_of(validate(fitted._document()), f"{model.name}, fitted")
        else:
            self._add("History", "simulate FILE", lambda: simulate(model), _first_note)

    def _optimum(self) -> None:
        model, certain = self.model, replace(self.model, draws=None)
        if self._add(
            "Steady states",
            "steady FILE",
            lambda: steady_states(model),
            lambda r: _steady(model, r),
            drawn=False,
        ):
            self._add(
                "The effect of discounting",
                f"steady FILE --discount {RATES}",
                lambda: steady_states(certain, RATES),
            )
            self._add(
                "Analytic beside numeric", "compare FILE", lambda: compare(certain), drawn=False
            )
        self._add(
            "Optimal path",
            f"optimize FILE{self._years}",
            lambda: optimize(model, horizon=self.horizon),
            lambda r: _path(model, r),
        )

    @property
    def _years(self) -> str:
        return "" if self.horizon is None else f" --horizon {self.horizon}"

    def _policies(self) -> None:
        model = self.model
        count = replicate_count(model, self.replicates, otherwise=1000 * read_risk(model).exists)
        chance = f" --replicates {count} --seed {self.seed}"
        self._add(
            "Policies",
            f"scenarios FILE{self._years}{chance}",
            lambda: scenarios(Trial(model, None, (), self.horizon, count, self.seed)),
            _policies,
        )
        if count and model.is_harvest:  # that no quota is safe is an answer too
            run = partial(quota, model, replicates=count, seed=self.seed)
            self._add(
                "Largest safe quota", f"quota FILE{chance}", run, _first_note, must_succeed=False
            )


def _first_note(result: Result) -> str:
    return result.notes[0]


def _with_interval(row: pd.Series, name: str, prefix: str | None = None) -> str:
    prefix = f"{name}_" if prefix is None else prefix
    lower, upper = row.get(f"{prefix}lower"), row.get(f"{prefix}upper")
    interval = (
        ""
        if pd.isna(lower) or pd.isna(upper) or lower == upper
        else f" (95% interval {number(lower, 3)} to {number(upper, 3)})"
    )
    return number(row[name], 4) + interval


def _reconstructed(result: Result) -> str:
    solved = result.table.iloc[:, 0]
    return f"The reconstruction gives {solved.name} = {' or '.join(map(number, solved))}."


def _assessed(result: Result) -> str:
    return " ".join(note for note in result.notes if note.startswith(("At the start", "Checks")))


def _sampled(result: Result) -> str:
    final = _with_interval(result.table.set_index("name").loc["final"], "median", "")
    return " ".join([f"The history ends with a median stock of {final}.", *result.warnings])


def _fitted(said: Sequence[str], result: Fit) -> str:
    if result.warnings:
        unsaid = [
            w for w, doubt in zip(result.warnings, result._doubts) if SAVED + doubt not in said
        ]
        return " ".join([*unsaid, "All that follows rests on this doubtful fit."])
    rows = result.table.set_index("name")
    estimates = "; ".join(
        f"{name} = {_with_interval(rows.loc[name], 'estimate', '')}" for name in result.estimates
    )
    return " ".join([f"The surveys give {estimates}.", *status_in_words(result.table)])


def _controls(model: Model, row: pd.Series) -> str:
    return " and ".join(
        f"{control.name} = {_with_interval(row, control.name)}"
        for control in model.equations.controls[:MOST_SHOWN]
    ) + " and so on" * (len(model.equations.controls) > MOST_SHOWN)


def _steady(model: Model, result: Result) -> str:
    table, sentences = result.table, []
    for _, row in table[table["verdict"] == "optimal"].head(1).iterrows():
        stock = (
            describe(model, row)
            if model.equations.is_large
            else " and ".join(
                f"{s.name} = {_with_interval(row, s.name)}" for s in model.equations.states
            )
        )
        sentences.append(
            f"At a discount rate of {row['discount']:g}, it is optimal in the long run to hold "
            f"the stock at {stock}, {'taking' if model.is_harvest else 'with'} "
            f"{_controls(model, row)} a year."
        )
    for _, row in table[table["verdict"] != "optimal"].head(2).iterrows():
        sentences.append(
            f"The stationary point {describe(model, row)} is {row['verdict']}. {row['reason']}"
        )
    return " ".join(sentences)


def _path(model: Model, result: Optimum) -> str:
    first, summary = result.table.iloc[0], result.details["summary"].iloc[0]
    local = " It is the best local optimum found." * (summary["optimum"] == "local")
    return (
        f"The optimal path starts in {first['year']:.0f} with {_controls(model, first)}. Over "
        f"{len(result.table) // model.time().steps:,} years its present value is "
        f"{_with_interval(summary, 'npv')}.{local}"
    )


def _policies(result: Result) -> str:
    table = result.table.dropna(subset="mean_harvest")
    measure, words = (
        ("npv", "present value") if table["npv"].notna().any() else ("mean_harvest", "mean harvest")
    )
    best = table.loc[table[measure].idxmax()]
    words += " on average under the stated risks" * ("failed" in table)
    sentence = (
        f"Of the policies, {best['scenario']} has the highest {words}, "
        f"{_with_interval(best, measure)}."
    )
    safe = table[table["healthy"] >= 0.8]
    if len(safe) and best["healthy"] < 0.8:
        careful = safe.loc[safe[measure].idxmax()]
        sentence += (
            " The best that keeps the stock healthy in at least 80% of the years is "
            f"{careful['scenario']}, with {_with_interval(careful, measure)}."
        )
    return sentence
