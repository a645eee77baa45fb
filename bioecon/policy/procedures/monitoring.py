"""The surveys that the truth generates, and when the manager learns of them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, located, quote, unknown
from bioecon.history.refit.kalman import Series
from bioecon.history.refit.record import Recorded, recorded_catches, recorded_surveys
from bioecon.model import schema
from bioecon.model.expression import Text, is_name, parse
from bioecon.model.model import Model
from bioecon.model.variables import internal, names_in

Q, SIGMA = internal("catchability"), internal("sigma")  # each replicate's own
GRACE = 3  # years by which a survey may be overdue, beside the latest of any, and still go on
LEAST_SD = 1e-3  # that an assessment takes a survey to have


@dataclass(frozen=True)
class Monitored:
    """A survey. Its series have an entry for each year, from the first of the record."""

    series: Series  # with the error that its table states
    recorded: np.ndarray  # NaN where it has no value
    is_due: np.ndarray  # in the years that are simulated
    median: sp.Expr  # in the truth's names, and Q
    sd: sp.Expr  # of the log; in the truth's parameters, and SIGMA
    known_sd: np.ndarray  # the whole error, as the manager takes it to be
    q: np.ndarray  # for each saved draw
    sigma: np.ndarray
    cost: float
    is_late: bool  # whether it needs the year to have passed
    number: int  # picks its random numbers

    @property
    def name(self) -> str:
        return self.series.name

    @property
    def has_value(self) -> np.ndarray:
        return self.is_due | ~np.isnan(self.recorded)


def management_start(model: Model) -> int:
    """Years from the model's first to that in which management begins."""
    stated = model.spec.monitoring
    if (stated.start is None) != (stated.before is None):
        raise InputError(
            f"{model.name}: monitoring: give `from` and `before` together: the first year of "
            "management, and the rule that is followed until then."
        )
    if stated.start is None:
        return 0
    model.need_yearly("`from` and `before`")
    if stated.start <= model.first_year:
        raise InputError(
            f"{model.name}: monitoring: `from` is {stated.start}, but runs begin in "
            f"{model.first_year}. Give a later year, or drop `from` and `before`."
        )
    return stated.start - model.first_year


@dataclass(frozen=True, eq=False)
class Monitoring:
    """For a run of so many `years`. `model` is the problem as the manager knows it."""

    model: Model
    stated: schema.Monitoring
    years: int

    def __post_init__(self) -> None:
        self.model.need_yearly("surveys and procedures")

    @cached_property
    def record(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The past catches, and the controls that took them."""
        return recorded_catches(self.model)

    @property
    def past(self) -> int:
        """Years in the record."""
        return len(self.record[0])

    @property
    def first_year(self) -> int:
        return self.model.first_year - self.past

    @cached_property
    def start(self) -> int:
        return management_start(self.model)

    @cached_property
    def _recorded(self) -> dict[str, Recorded]:
        """By the name that an expression can use."""
        found = {}
        for one in recorded_surveys(self.model):
            name = re.sub(r"\W+", "_", one.series.name).strip("_")
            name = name if is_name(name) else f"survey_{name}"
            while name in found or self._is_taken(name):
                name += "_"
            found[name] = one
        return found

    def _is_taken(self, name: str) -> bool:
        names = self.model.equations.names
        return name in {*names.observed, *names.spec.controls, *names.spec.definitions}

    def plain_name(self, name: str) -> str:
        """A recorded survey may also be called as its file has it."""
        return next((n for n, one in self._recorded.items() if one.series.name == name), name)

    @cached_property
    def surveys(self) -> dict[str, Monitored]:
        planned = {self.plain_name(name): one for name, one in self.stated.surveys.items()}
        names = [*dict.fromkeys([*self._recorded, *planned])]
        limits.count("the number of surveys", len(names), limits.SURVEYS, least=0)
        found = {}
        for number, name in enumerate(names):
            with located(f"monitoring.surveys.{name}"):
                found[name] = self._survey(name, planned.get(name), number)
        return found

    @cached_property
    def lag(self) -> int:
        """By default 1, or 0 if every survey that goes on already has this year's value."""
        if self.stated.lag is not None:
            return self.whole("monitoring.lag", self.stated.lag, least=0)
        going_on = [one for one in self.surveys.values() if one.is_due.any()]
        is_fresh = all(not (one.is_late or np.isnan(one.recorded[self.past])) for one in going_on)
        return 0 if going_on and is_fresh else 1

    def check(self) -> None:
        """Read everything, so that a mistake is found even if no scenario uses that part."""
        _ = self.surveys, self.lag

    def whole(self, place: str, text: Text, least: int) -> int:
        """A number of years, which may be given in the parameters."""
        with located(place):
            value = self.model.constant(parse(text, self.model.scope()))
            return limits.count("the number of years", value, limits.YEARS, least)

    def varied(self, design: Mapping[str, float]) -> "Monitoring":
        """With keys like `lag`, `I.sd`, or `sd` for every survey that goes on."""
        stated = self.stated
        surveys = {self.plain_name(name): one for name, one in stated.surveys.items()}
        for key, value in design.items():
            survey, field = design_key(key) or ("", "")
            if field == "lag":
                stated = stated.model_copy(update={"lag": repr(value)})
                continue
            every = [name for name, one in self.surveys.items() if one.is_due.any()]
            if not every and not survey:
                raise InputError(f"`vary`: there is no survey whose {field} could be varied.")
            for name in [self.plain_name(survey)] if survey else every:
                if name not in self.surveys:
                    raise InputError(f"`vary`: {unknown('survey', name, self.surveys)}")
                own = surveys.get(name, schema.PlannedSurvey())
                surveys[name] = own.model_copy(update={field: repr(value)})
        return replace(self, stated=stated.model_copy(update={"surveys": surveys}))

    def _survey(self, name: str, planned: schema.PlannedSurvey | None, number: int) -> Monitored:
        model = self.model
        count = self.past + self.years + 1
        own = planned or schema.PlannedSurvey()
        recorded = self._recorded.get(name) or self._blank(name, own)
        logs = np.pad(recorded.logs, (0, count - len(recorded.logs)), constant_values=np.nan)
        is_due = self._calendar(logs, planned)
        timing, stated_sd = (
            np.pad(values, (0, count - len(values)), mode="edge")
            for values in (recorded.series.timing, recorded.series.stated_sd)
        )
        past_errors = recorded.series.stated_sd[~np.isnan(recorded.logs)]
        stated_sd[is_due] = usual = np.median(past_errors[-5:]) if len(past_errors) else 0.0
        if own.timing is not None:
            if not 0 <= own.timing <= 1:
                raise InputError("its `timing` must be a part of the year, from 0 to 1.")
            timing[is_due] = own.timing
        log_q = recorded.series.log_q
        if own.absolute is not None:
            log_q = (0.0, 0.0) if own.absolute else None

        median = Q * model.equations.abundance
        if own.median is not None:
            with located("median"):
                median = parse(own.median, model.scope({"q": Q} if len(past_errors) else {}))
        sd = sp.sqrt(sp.Float(usual) ** 2 + SIGMA**2)
        known_sd = np.hypot(stated_sd, np.median(recorded.sigma))
        if own.sd is not None:
            with located("sd"):
                sd = parse(own.sd, model.scope())
                model.equations.names.restrict(sd, model.equations.names.inputs)
                known_sd[is_due] = self._by_year(sd)[is_due[self.past :]]
                if not (known_sd >= 0).all():
                    raise InputError("a standard deviation must be 0 or more.")
            stated_sd[is_due] = 0.0
        with located("cost"):
            if (cost := model.constant(parse(own.cost, model.scope()))) < 0:
                raise InputError("a cost cannot be negative.")
        uses_controls = not names_in(median).isdisjoint(model.equations.control_names)
        return Monitored(
            series=Series(name, timing, stated_sd, log_q=log_q),
            recorded=np.exp(logs),
            is_due=is_due,
            median=median,
            sd=sd,
            known_sd=np.maximum(known_sd, LEAST_SD),
            q=recorded.q,
            sigma=recorded.sigma,
            cost=cost,
            is_late=bool(uses_controls or timing[is_due].any()),
            number=number,
        )

    def _by_year(self, expression: sp.Expr) -> np.ndarray:
        known = self.model.values().plus(self.model.inputs(self.years + 1, self.years, 1))
        return evaluate(expression, known) + np.zeros(self.years + 1)

    def _blank(self, name: str, planned: schema.PlannedSurvey) -> Recorded:
        """The record of a survey that is new."""
        if planned.median is None or planned.sd is None:
            others = f" {unknown('recorded survey', name, self._recorded)}" * bool(self._recorded)
            raise InputError(
                f'a new survey needs a `median`, like "0.01*{self.model.equations.state_names[0]}"'
                f", and an `sd`.{others.replace(' unknown', ' This is no', 1)}"
            )
        if not is_name(name) or self._is_taken(name):
            raise InputError(
                f"{quote(name)} cannot name a survey. Use a word that is not yet used."
            )
        nothing = np.zeros(self.past + 1)
        return Recorded(Series(name, nothing, nothing), nothing + np.nan, np.ones(1), np.zeros(1))

    def _calendar(self, logs: np.ndarray, planned: schema.PlannedSurvey | None) -> np.ndarray:
        """The years in which a survey is due. A recorded one keeps its rhythm, unless it ended."""
        taken = np.flatnonzero(~np.isnan(logs))
        every = round(np.median(np.diff(taken)[-5:])) if len(taken) > 1 else 1
        if planned is not None and planned.every is not None:
            every = self.whole("every", planned.every, least=0)
        elif planned is None:
            ends = (np.flatnonzero(~np.isnan(one.logs))[-1] for one in self._recorded.values())
            every *= taken[-1] + every + GRACE > max(ends)
        is_due = np.zeros(len(logs), dtype=bool)
        if every:
            is_due[max(taken[-1] + every if len(taken) else 0, self.past) :: every] = True
        return is_due


def design_key(key: str) -> tuple[str, str] | None:
    """The survey and the field that a key of `vary` names, if it is about the monitoring."""
    pattern = r"(?:monitoring\.)?(?:()(lag)|(?:surveys\.)?(?:(.+)\.)?(sd|every|cost))"
    if match := re.fullmatch(pattern, key):
        return match[3] or "", match[2] or match[4]
    return None
