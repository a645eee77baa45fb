"""This module runs every analysis that a problem supports, as the sections of its report.

The stock's history comes first, since a fit changes the model that the others use. An analysis that
cannot be done becomes a section that says why.
"""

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
from bioecon.optimum.compare import compare_methods
from bioecon.optimum.paths import optimal_paths
from bioecon.optimum.steady.study import Studies, Study, studies, study_steady_states
from bioecon.optimum.steady.verdict import Judged
from bioecon.policy.choice import advise
from bioecon.policy.outlook import with_kobe_matrix
from bioecon.policy.quota import largest_safe_quota
from bioecon.policy.replicates import replicate_count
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

# The headings of the sections that the page treats specially.
POLICIES = "Policies"
QUOTA = "Largest safe quota"
PATH = "Optimal path"
STEADY_STATES = "Steady states"
DISCOUNTING = "The effect of discounting"

_REPLICATES = 1000  # if something is uncertain, and neither the user nor the problem gives a count


@dataclass(frozen=True)
class Section:
    """One analysis in the report, with its result or the reason that it has none."""

    heading: str
    command: str  # printed, so that a reader can repeat it from the problem file
    result: Result | None
    reason: str = ""  # why there is no result
    failed: bool = False  # whether it makes the whole report fail
    drawn: bool = True  # whether its plot is shown
    is_finding: bool = True  # whether its answer belongs on the first page


def _judged_points(study: Study) -> list[Judged]:
    """Return a study's steady states, without the limits at which the conditions have no value."""
    states = [state for state in study.states if state.verdict.test not in ("limit", "ruin")]
    return [(state.point, state.verdict) for state in states]


def _assessment(model: Model, seed: int) -> Assessment:
    """Return the state-space assessment, with the default draws and peels and its Kobe matrix."""
    assessed = assess(model, (), None, defaults.CHAIN_DRAWS, defaults.PEELS, seed)
    return assessment(model, with_kobe_matrix(assessed))


def _has_parameters_to_fit(model: Model) -> bool:
    """Return whether the problem names parameters to estimate, or has any of the usual ones."""
    if model.spec.fit.estimate:
        return True
    return any(name in model.parameters for name in defaults.ESTIMATED_PARAMETERS)


@dataclass
class Analyses:
    """The settings of a report, and what `run` has found with them."""

    model: Model  # is replaced by the fitted model, once there is one
    horizon: int | None
    replicates: int | None
    seed: int
    sections: list[Section] = field(default_factory=list)
    slider: Slider | None = None
    steady: dict[float, list[Judged]] = field(default_factory=dict)  # by discount rate

    def run(self) -> None:
        """Add a section for each analysis that applies, in the order in which they can be run."""
        if self.model.history is not None:
            self._add_history()
        model = self.model
        has_payoff = model.equations.payoff is not None
        self._add(
            "Equilibria and MSY" if model.is_harvest else "Equilibria",
            "equilibria FILE",
            lambda: equilibria(model, find_equilibria(model)),
            is_finding=not model.elapsed and not has_payoff,
        )
        if not model.equations.controls:
            self._add(
                "Path",
                f"simulate FILE{self._horizon_flag}",
                lambda: trajectory(model, simulate(model, None, self.horizon)),
            )
            return
        if has_payoff:
            model.rates(None)  # raises InputError if the problem has no discount rate
            self._add_optimum()
        if has_payoff or model.spec.scenarios or model.elapsed:
            self._add_policies()
        if model.name in PAPERS and not model.fixed:
            is_as_published = published_states(model) is not None
            verified = partial(verify, model.name, steady=self.steady if is_as_published else None)
            self._add(
                "Published values", f"verify {model.name}", verified, drawn=False, is_finding=False
            )

    def _add(
        self,
        heading: str,
        command: str,
        analyse: Callable[[], R],
        must_succeed: bool = True,
        drawn: bool = True,
        is_finding: bool = True,
    ) -> R | None:
        """Run one analysis, add its section, and return its result, or None after an error.

        An InputError means that the analysis does not apply, so it is only left out. A SolveError
        fails the report if the analysis `must_succeed`.
        """
        try:
            with doing(heading):
                result = analyse()
        except (InputError, SolveError) as error:
            failed = isinstance(error, SolveError) and must_succeed
            self.sections.append(Section(heading, command, None, reason=str(error), failed=failed))
            return None
        failed = not result.passed
        self.sections.append(
            Section(heading, command, result, failed=failed, drawn=drawn, is_finding=is_finding)
        )
        return result

    @property
    def _horizon_flag(self) -> str:
        """The flag that repeats the horizon in a command, after a space, if one was given."""
        return "" if self.horizon is None else f" --horizon {self.horizon}"

    def _add_history(self) -> None:
        """Add any reconstruction, and then the fullest estimate of the history that applies.

        That is an assessment, a Monte Carlo run, a fit, or else a simulation of the catches. Saved
        estimates are repeated by their own method and seed. Without them, a new assessment or fit
        gives the model for the later sections.
        """
        model = self.model
        saved = model.spec.estimates
        if saved:
            seed = saved.seed
            wants_assessment = saved.method == "assess"
            wants_montecarlo = saved.method == "montecarlo"
        else:
            seed = self.seed
            wants_assessment = bool(model.spec.priors)
            wants_montecarlo = bool(model.spec.montecarlo.draw)
        if model.spec.reconstruct.target:
            self._add(
                "Reconstruction", "reconstruct FILE", lambda: reconstruction(reconstruct(model))
            )
        estimated: Assessment | Fit | None = None
        if wants_assessment:
            command = f"assess FILE --seed {seed}"
            estimated = self._add("Assessment", command, partial(_assessment, model, seed))
        elif wants_montecarlo:
            command = f"montecarlo FILE --seed {seed}"
            self._add("Monte Carlo history", command, lambda: montecarlo(sample(model, seed=seed)))
        elif model.surveys and _has_parameters_to_fit(model):
            refits = 0 if saved else SAVED_DRAWS
            command = f"fit FILE --bootstrap {refits} --seed {seed}"
            estimated = self._add(
                "Fit to the surveys", command, lambda: fit(model, fitted(model, (), refits, seed))
            )
        else:
            self._add("History", "simulate FILE", lambda: trajectory(model, simulate(model)))
        if estimated is not None and not saved:
            estimates = estimated._found.estimates()
            self.model = estimates.as_model(f"{model.name}, fitted", estimated._saved_warnings)

    def _add_optimum(self) -> None:
        """Add the steady states, their sweep over rates, the comparison, and the optimal path.

        One search for steady states, at all the slider's rates, serves every section.
        """
        model = self.model
        certain = replace(model, draws=None)
        rates = slider_rates(model)

        @cache
        def at_all_rates() -> list[tuple[dict[str, float], Study]]:
            cases = studies(certain, rates, [{}], False, defaults.STARTS)
            self.steady = {study.rate: _judged_points(study) for _, study in cases}
            return cases

        def at_own_rate() -> list[tuple[dict[str, float], Study]]:
            # A failure at another rate is reported in the section on discounting.
            with suppress(InputError, SolveError):
                return [
                    (case, study)
                    for case, study in at_all_rates()
                    if study.rate in model.rates(None)
                ]
            return studies(certain, model.rates(None), [{}], False, defaults.STARTS)

        def find_steady_states() -> SteadyStates:
            if model.saved_draws() is None:
                return steady_states(model, Studies(at_own_rate(), find_equilibria(model)))
            return steady_states(model, study_steady_states(model))  # with intervals over the draws

        def sweep_rates() -> SteadyStates:
            return steady_states(certain, Studies(at_all_rates(), find_equilibria(certain)))

        def compare() -> Comparison:
            known = {study.rate: _judged_points(study) for _, study in at_own_rate()}
            checks = compare_methods(certain, known=known)
            return comparison(certain, checks, published_states(model))

        def optimize() -> Optimum:
            paths = optimal_paths(model, horizon=self.horizon)
            return replace(optimum(model, paths), _steady=self.steady)

        sweep = None
        steady = self._add(STEADY_STATES, "steady FILE", find_steady_states, drawn=False)
        if steady is not None:
            command = f"steady FILE --discount {','.join(map(repr, rates))}"
            sweep = self._add(DISCOUNTING, command, sweep_rates, is_finding=False)
            self._add(
                "Analytic beside numeric", "compare FILE", compare, drawn=False, is_finding=False
            )
        optimal = self._add(PATH, f"optimize FILE{self._horizon_flag}", optimize)
        if optimal is not None:
            with doing("Optimal paths at other discount rates"):
                steady_table = None if sweep is None else sweep.table
                self.slider = slider(certain, rates, self.horizon, steady_table, optimal._paths)

    def _add_policies(self) -> None:
        """Add the scenarios, and under risk the largest quota that keeps the stock healthy."""
        model = self.model
        count = replicate_count(model, self.replicates, _REPLICATES)
        risk_flags = f" --replicates {count} --seed {self.seed}"

        def compare_policies() -> Scenarios:
            trial = Trial(model, None, (), self.horizon, count, self.seed, defaults.COLLAPSE, None)
            return scenarios(advise(trial))

        def safe_quota(level: str) -> Quota:
            probability = defaults.QUOTA_PROBABILITY
            years = defaults.QUOTA_HORIZON
            return quota(
                model, largest_safe_quota(model, probability, level, years, count, self.seed)
            )

        self._add(POLICIES, f"scenarios FILE{self._horizon_flag}{risk_flags}", compare_policies)
        if count and model.is_harvest:
            with suppress(InputError):  # zones that cannot be read are reported above
                level = f"{zones_of(model).healthy:.6g}*unfished"
                command = f'quota FILE --above "{level}"{risk_flags}'
                # That no quota is safe is an answer too, and does not fail the report.
                self._add(QUOTA, command, partial(safe_quota, level), must_succeed=False)
