"""Running every analysis that a problem supports."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TypeVar

from bioecon import defaults
from bioecon.errors import InputError, SolveError
from bioecon.history.montecarlo import sample
from bioecon.history.saved import SAVED_DRAWS
from bioecon.model.loading import model_of
from bioecon.model.model import Model
from bioecon.model.schema import validate
from bioecon.model.shocks import read_risk, replicate_count
from bioecon.optimum.steady.study import Study, studies
from bioecon.optimum.steady.verdict import Judged
from bioecon.policy.scenarios import Trial
from bioecon.policy.zones import zones_of
from bioecon.published.steady_states import published_states
from bioecon.published.verify import PAPERS, verify
from bioecon.report.slider import Slider, slider, slider_rates
from bioecon.results.assessment import Assessment, assess
from bioecon.results.comparison import Comparison, compare
from bioecon.results.equilibria import equilibria
from bioecon.results.fit import Fit, fit
from bioecon.results.montecarlo import montecarlo
from bioecon.results.optimum import Optimum, optimize
from bioecon.results.quota import quota
from bioecon.results.reconstruction import reconstruct
from bioecon.results.result import Result
from bioecon.results.scenarios import scenarios
from bioecon.results.steady import SteadyStates, steady_states, steady_states_of
from bioecon.results.trajectory import simulate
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
        self._add(heading, "equilibria FILE", partial(equilibria, model), is_finding=is_alone)
        if not model.equations.controls:
            self._add(
                "Path", f"simulate FILE{self._years}", partial(simulate, model, None, self.horizon)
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
            self._add("Reconstruction", "reconstruct FILE", partial(reconstruct, model))
        if saved.method == "assess" if saved else model.spec.priors:
            found = self._add(
                "Assessment", f"assess FILE --seed {seed}", partial(assess, model, seed=seed)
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
                "Fit to the surveys", command, partial(fit, model, bootstrap=refits, seed=seed)
            )
        else:
            self._add("History", "simulate FILE", partial(simulate, model))
        if found is not None and not saved:
            self.model = model_of(validate(found._document()), f"{model.name}, fitted")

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
                return steady_states_of(model, at_own_rate())
            return steady_states(model)  # with intervals over the draws

        def compared() -> Comparison:
            known = {study.rate: _stationary(study) for _, study in at_own_rate()}
            return compare(certain, None, published_states(model), known=known)

        def path() -> Optimum:
            return replace(optimize(model, horizon=self.horizon), _steady=self.steady)

        if self._add("Steady states", "steady FILE", steady, drawn=False):
            command = f"steady FILE --discount {','.join(map(repr, rates))}"
            swept = self._add(
                DISCOUNTING,
                command,
                lambda: steady_states_of(certain, at_all_rates()),
                is_finding=False,
            )
            self._add(
                "Analytic beside numeric", "compare FILE", compared, drawn=False, is_finding=False
            )
        if optimum := self._add(PATH, f"optimize FILE{self._years}", path):
            with doing("Optimal paths at other discount rates"):
                self.slider = slider(
                    certain, rates, self.horizon, swept and swept.table, optimum._paths
                )

    @property
    def _years(self) -> str:
        return "" if self.horizon is None else f" --horizon {self.horizon}"

    def _policies(self) -> None:
        model = self.model
        count = replicate_count(model, self.replicates, otherwise=1000 * read_risk(model).exists)
        chance = f" --replicates {count} --seed {self.seed}"
        self._add(
            POLICIES,
            f"scenarios FILE{self._years}{chance}",
            lambda: scenarios(
                Trial(model, None, (), self.horizon, count, self.seed, defaults.COLLAPSE, None)
            ),
        )
        if count and model.is_harvest:  # that no quota is safe is an answer too
            with suppress(InputError):  # zones that cannot be read are reported above
                level = f"{zones_of(model).healthy:.6g}*unfished"
                run = partial(quota, model, above=level, replicates=count, seed=self.seed)
                self._add(QUOTA, f'quota FILE --above "{level}"{chance}', run, must_succeed=False)
