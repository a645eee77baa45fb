"""Running every analysis that a problem supports."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from bioecon.errors import InputError, SolveError
from bioecon.history.montecarlo import sample
from bioecon.history.saved import SAVED_DRAWS
from bioecon.model.loading import model_of
from bioecon.model.model import Model
from bioecon.model.schema import validate
from bioecon.model.shocks import read_risk, replicate_count
from bioecon.policy.scenarios import Trial
from bioecon.policy.zones import zones_of
from bioecon.published.steady_states import published_states
from bioecon.published.verify import PAPERS, verify
from bioecon.report.slider import Slider, slider, slider_rates
from bioecon.results.assessment import Assessment, assess
from bioecon.results.comparison import compare
from bioecon.results.equilibria import equilibria
from bioecon.results.fit import Fit, fit
from bioecon.results.montecarlo import montecarlo
from bioecon.results.optimum import optimize
from bioecon.results.quota import quota
from bioecon.results.reconstruction import reconstruct
from bioecon.results.result import Result
from bioecon.results.scenarios import scenarios
from bioecon.results.steady import steady_states
from bioecon.results.trajectory import simulate

R = TypeVar("R", bound=Result)
POLICIES, QUOTA = "Policies", "Largest safe quota"
PATH, DISCOUNTING = "Optimal path", "The effect of discounting"


@dataclass(frozen=True)
class Section:
    heading: str
    command: str  # printed, so that a reader can repeat it from the problem file
    result: Result | None
    reason: str = ""  # why there is no result
    failed: bool = False
    drawn: bool = True
    is_finding: bool = True  # whether its answer belongs on the first page


@dataclass
class Analyses:
    model: Model
    horizon: int | None
    replicates: int | None
    seed: int
    sections: list[Section] = field(default_factory=list)
    slider: Slider | None = None

    def _add(
        self,
        heading: str,
        command: str,
        run: Callable[[], R],
        must_succeed: bool = True,
        **looks: bool,
    ) -> R | None:
        try:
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
        model, heading = self.model, "Equilibria" + " and MSY" * self.model.is_harvest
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
            run = partial(verify, model.name)
            self._add(
                "Published values", f"verify {model.name}", run, drawn=False, is_finding=False
            )

    def _past(self) -> None:
        model, saved = self.model, self.model.spec.estimates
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
        elif model.surveys and (model.spec.fit.estimate or {"r", "K"} & model.parameters.keys()):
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
        model, certain = self.model, replace(self.model, draws=None)
        rates, swept = slider_rates(model), None
        if self._add("Steady states", "steady FILE", partial(steady_states, model), drawn=False):
            command = f"steady FILE --discount {','.join(map(repr, rates))}"
            swept = self._add(
                DISCOUNTING, command, partial(steady_states, certain, rates), is_finding=False
            )
            run = partial(compare, certain, None, published_states(model))
            self._add("Analytic beside numeric", "compare FILE", run, drawn=False, is_finding=False)
        if self._add(
            PATH, f"optimize FILE{self._years}", partial(optimize, model, horizon=self.horizon)
        ):
            self.slider = slider(certain, rates, self.horizon, swept and swept.table)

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
            lambda: scenarios(Trial(model, None, (), self.horizon, count, self.seed)),
        )
        if count and model.is_harvest:  # that no quota is safe is an answer too
            with suppress(InputError):  # zones that cannot be read are reported above
                level = f"{zones_of(model).healthy:.6g}*unfished"
                run = partial(quota, model, above=level, replicates=count, seed=self.seed)
                self._add(QUOTA, f'quota FILE --above "{level}"{chance}', run, must_succeed=False)
