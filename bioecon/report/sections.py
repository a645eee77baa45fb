"""Running every analysis that a problem supports."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TypeVar

from bioecon import defaults
from bioecon.dynamics.equilibria import find_equilibria
from bioecon.errors import InputError, SolveError
from bioecon.history.bayes.assessment import assess
from bioecon.history.fit import fitted
from bioecon.history.montecarlo import sample
from bioecon.history.reconstruct import reconstruct
from bioecon.history.saved import SAVED_DRAWS
from bioecon.model.model import Model
from bioecon.model.shocks import read_risk, replicate_count
from bioecon.optimum.compare import compare_methods
from bioecon.optimum.paths import optimal_paths
from bioecon.optimum.steady.study import Studies, Study, studies, study_steady_states
from bioecon.optimum.steady.verdict import Judged
from bioecon.policy.choice import advise
from bioecon.policy.outlook import with_kobe_matrix
from bioecon.policy.quota import largest_safe_quota
from bioecon.policy.scenarios import Trial
from bioecon.policy.simulated import simulate
from bioecon.policy.zones import zones_of
from bioecon.published.steady_states import published_states
from bioecon.published.verify import PAPERS, verify
from bioecon.report.slider import Slider, slider, slider_rates
from bioecon.results.assessment import Assessment, assessment
from bioecon.results.comparison import Comparison, comparison
from bioecon.results.equilibria import equilibria
from bioecon.results.fit import Fit, fit
from bioecon.results.montecarlo import montecarlo
from bioecon.results.optimum import Optimum, optimum
from bioecon.results.quota import Quota, quota
from bioecon.results.reconstruction import reconstruction
from bioecon.results.result import Result
from bioecon.results.scenarios import Scenarios, scenarios
from bioecon.results.steady import SteadyStates, steady_states
from bioecon.results.trajectory import trajectory
from bioecon.workers import doing

R = TypeVar("R", bound=Result)
POLICIES = "Policies"
QUOTA = "Largest safe quota"
PATH = "Optimal path"
DISCOUNTING = "The effect of discounting"


@dataclass(frozen=True)
class Section:
    heading: str
    command: str  # printed, so that a reader can repeat it from the problem file
    result: Result | None
    reason: str = ""  # why there is no result
    failed: bool = False
    drawn: bool = True
    is_finding: bool = True  # whether its answer belongs on the first page


def _stationary(study: Study) -> list[Judged]:
    """Its steady states, without the limits at which the conditions have no value."""
    states = [state for state in study.states if state.verdict.test not in ("limit", "ruin")]
    return [(state.point, state.verdict) for state in states]


def _assessment(model: Model, seed: int) -> Assessment:
    assessed = assess(model, (), None, defaults.CHAIN_DRAWS, defaults.PEELS, seed)
    return assessment(model, with_kobe_matrix(assessed))


@dataclass
class Analyses:
    model: Model
    horizon: int | None
    replicates: int | None
    seed: int
    sections: list[Section] = field(default_factory=list)
    slider: Slider | None = None
    steady: dict[float, list[Judged]] = field(default_factory=dict)  # by discount rate

    def _add(
        self,
        heading: str,
        command: str,
        run: Callable[[], R],
        must_succeed: bool = True,
        **looks: bool,
    ) -> R | None:
        try:
            with doing(heading):
                result = run()
        except (InputError, SolveError) as error:
            failed = isinstance(error, SolveError) and must_succeed
            self.sections.append(Section(heading, command, None, str(error), failed))
            return None
        self.sections.append(Section(heading, command, result, "", not result.passed, **looks))
        return result

    def run(self) -> None:
        if self.model.history is not None:
            self._past()
        model = self.model
        heading = "Equilibria" + " and MSY" * self.model.is_harvest
        is_alone = not model.elapsed and model.equations.payoff is None
        self._add(
            heading,
            "equilibria FILE",
            lambda: equilibria(model, find_equilibria(model)),
            is_finding=is_alone,
        )
        if not model.equations.controls:
            self._add(
                "Path",
                f"simulate FILE{self._years}",
                lambda: trajectory(model, simulate(model, None, self.horizon)),
            )
            return
        if model.equations.payoff is not None:
            model.rates(None)
            self._optimum()
        if model.equations.payoff is not None or model.spec.scenarios or model.elapsed:
            self._policies()
        if model.name in PAPERS and not model.fixed:
            is_the_papers = published_states(model) is not None
            run = partial(verify, model.name, steady=self.steady if is_the_papers else None)
            self._add(
                "Published values", f"verify {model.name}", run, drawn=False, is_finding=False
            )

    def _past(self) -> None:
        model = self.model
        saved = self.model.spec.estimates
        seed = saved.seed if saved else self.seed
        found: Assessment | Fit | None = None
        if model.spec.reconstruct.target:
            self._add(
                "Reconstruction", "reconstruct FILE", lambda: reconstruction(reconstruct(model))
            )
        if saved.method == "assess" if saved else model.spec.priors:
            found = self._add(
                "Assessment", f"assess FILE --seed {seed}", partial(_assessment, model, seed)
            )
        elif (saved.method == "montecarlo") if saved else model.spec.montecarlo.draw:
            command = f"montecarlo FILE --seed {seed}"
            self._add("Monte Carlo history", command, lambda: montecarlo(sample(model, seed=seed)))
        elif model.surveys and (
            model.spec.fit.estimate or {*defaults.ESTIMATED_PARAMETERS} & model.parameters.keys()
        ):
            refits = 0 if saved else SAVED_DRAWS
            command = f"fit FILE --bootstrap {refits} --seed {seed}"
            found = self._add(
                "Fit to the surveys", command, lambda: fit(model, fitted(model, (), refits, seed))
            )
        else:
            self._add("History", "simulate FILE", lambda: trajectory(model, simulate(model)))
        if found is not None and not saved:
            estimates = found._found.estimates()
            self.model = estimates.as_model(f"{model.name}, fitted", found._saved_warnings)

    def _optimum(self) -> None:
        """One search for steady states, at all the slider's rates, serves every section."""
        model = self.model
        certain = replace(model, draws=None)
        rates = slider_rates(model)
        swept = None

        @cache
        def at_all_rates() -> list[tuple[dict[str, float], Study]]:
            found = studies(certain, rates, [{}], False, defaults.STARTS)
            self.steady = {study.rate: _stationary(study) for _, study in found}
            return found

        def at_own_rate() -> list[tuple[dict[str, float], Study]]:
            with suppress(InputError, SolveError):  # a failure at another rate is told there
                return [pair for pair in at_all_rates() if pair[1].rate in model.rates(None)]
            return studies(certain, model.rates(None), [{}], False, defaults.STARTS)

        def steady() -> SteadyStates:
            if model.saved_draws() is None:
                return steady_states(model, Studies(at_own_rate(), find_equilibria(model)))
            return steady_states(model, study_steady_states(model))  # with intervals over the draws

        def compared() -> Comparison:
            known = {study.rate: _stationary(study) for _, study in at_own_rate()}
            checks = compare_methods(certain, known=known)
            return comparison(certain, checks, published_states(model))

        def path() -> Optimum:
            paths = optimal_paths(model, horizon=self.horizon)
            return replace(optimum(model, paths), _steady=self.steady)

        if self._add("Steady states", "steady FILE", steady, drawn=False):
            command = f"steady FILE --discount {','.join(map(repr, rates))}"
            swept = self._add(
                DISCOUNTING,
                command,
                lambda: steady_states(certain, Studies(at_all_rates(), find_equilibria(certain))),
                is_finding=False,
            )
            self._add(
                "Analytic beside numeric", "compare FILE", compared, drawn=False, is_finding=False
            )
        if own_rate := self._add(PATH, f"optimize FILE{self._years}", path):
            with doing("Optimal paths at other discount rates"):
                self.slider = slider(
                    certain, rates, self.horizon, swept and swept.table, own_rate._paths
                )

    @property
    def _years(self) -> str:
        return "" if self.horizon is None else f" --horizon {self.horizon}"

    def _policies(self) -> None:
        model = self.model
        count = replicate_count(model, self.replicates, otherwise=1000 * read_risk(model).exists)
        chance = f" --replicates {count} --seed {self.seed}"

        def tried() -> Scenarios:
            trial = Trial(model, None, (), self.horizon, count, self.seed, defaults.COLLAPSE, None)
            return scenarios(advise(trial))

        def safe_quota(level: str) -> Quota:
            probability = defaults.QUOTA_PROBABILITY
            years = defaults.QUOTA_HORIZON
            return quota(
                model, largest_safe_quota(model, probability, level, years, count, self.seed)
            )

        self._add(POLICIES, f"scenarios FILE{self._years}{chance}", tried)
        if count and model.is_harvest:  # that no quota is safe is an answer too
            with suppress(InputError):  # zones that cannot be read are reported above
                level = f"{zones_of(model).healthy:.6g}*unfished"
                command = f'quota FILE --above "{level}"{chance}'
                self._add(QUOTA, command, partial(safe_quota, level), must_succeed=False)
