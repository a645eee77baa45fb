"""The surveys that the true stock generates, and when the manager learns of them.

A survey is in the problem's record, or is planned under [monitoring], or both. In each year in
which it is due, its value is lognormal:

    value = median exp(sd z),    with z standard normal.

A recorded survey goes on as it was, unless its table under [monitoring] says otherwise. Its median
is then q times the abundance, and sd^2 is its recent stated variance plus sigma^2, where the
catchability q and the added error sigma are each replicate's own.
"""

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

CATCHABILITY = internal("catchability")  # each replicate's own q
SIGMA = internal("sigma")  # each replicate's own error, which is added to the stated one
GRACE_YEARS = 3  # by which a survey may be overdue, beside the latest of any, and still go on
LEAST_SD = 1e-3  # that an assessment takes a survey to have
RECENT_VALUES = 5  # a recorded survey goes on at the median of its last so many errors and gaps
KNOWN_CATCHABILITY = (0.0, 0.0)  # the mean and variance of log q, for an absolute survey

# A key of `vary` like lag, sd, I.sd or, in full, monitoring.surveys.I.sd.
_DESIGN_KEY = re.compile(
    r"(?:monitoring\.)?"
    r"(?:(?P<lag>lag)|(?:surveys\.)?(?:(?P<survey>.+)\.)?(?P<field>sd|every|cost))"
)


@dataclass(frozen=True)
class MonitoredSurvey:
    """One survey: its record, and how its future values are generated.

    Its yearly arrays run from the first year of the record to the end of the projection.
    """

    series: Series  # its timing, and the error that its table states
    recorded: np.ndarray  # [year]; NaN where the record has no value
    is_due: np.ndarray  # [year]: whether a value is simulated
    median: sp.Expr  # in the truth's names, and CATCHABILITY
    sd: sp.Expr  # of the log; in the truth's parameters, and SIGMA
    known_sd: np.ndarray  # [year]: the whole error, as the manager takes it to be
    q: np.ndarray  # the catchability in each saved draw
    sigma: np.ndarray  # the added error in each saved draw
    cost: float  # of taking it once
    is_late: bool  # whether its value is known only once its year has passed
    number: int  # picks its stream of random numbers

    @property
    def name(self) -> str:
        return self.series.name

    @property
    def has_value(self) -> np.ndarray:
        """For each year, whether the survey has a value, recorded or simulated."""
        return self.is_due | ~np.isnan(self.recorded)


def management_start(model: Model) -> int:
    """Return the years from the model's first to that in which management begins."""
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
    """The record, the surveys and their lag, for one run. Each is read when it is first needed."""

    model: Model  # the problem as the manager knows it
    stated: schema.Monitoring  # its [monitoring] section, with any varied design
    years: int  # in the run

    def __post_init__(self) -> None:
        self.model.need_yearly("surveys and procedures")

    @cached_property
    def record(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The catch of each past year, and the controls that took it."""
        return recorded_catches(self.model)

    @property
    def past(self) -> int:
        """The number of years in the record, which is also the row of the run's first year."""
        return len(self.record[0])

    @property
    def first_year(self) -> int:
        """The first year of the record, or of the run if there is no record."""
        return self.model.first_year - self.past

    @cached_property
    def start(self) -> int:
        """The years of the run that pass before management begins."""
        return management_start(self.model)

    @cached_property
    def _recorded_surveys(self) -> dict[str, Recorded]:
        """The surveys in the record, each under a unique name that an expression can use."""
        surveys = {}
        for survey in recorded_surveys(self.model):
            name = re.sub(r"\W+", "_", survey.series.name).strip("_")
            if not is_name(name):
                name = f"survey_{name}"
            while name in surveys or self._is_name_taken(name):
                name += "_"
            surveys[name] = survey
        return surveys

    def _is_name_taken(self, name: str) -> bool:
        names = self.model.equations.names
        return name in {*names.observed, *names.spec.controls, *names.spec.definitions}

    def _identifier(self, name: str) -> str:
        """Return a survey's name in expressions. A recorded one may be given as its file has it."""
        for identifier, survey in self._recorded_surveys.items():
            if survey.series.name == name:
                return identifier
        return name

    def _planned_surveys(self) -> dict[str, schema.PlannedSurvey]:
        """Return the tables under [monitoring.surveys], by the names that expressions use."""
        return {self._identifier(name): table for name, table in self.stated.surveys.items()}

    @cached_property
    def surveys(self) -> dict[str, MonitoredSurvey]:
        """Every survey by name: those in the record, and then those that are new."""
        planned = self._planned_surveys()
        names = list(dict.fromkeys([*self._recorded_surveys, *planned]))
        limits.count("the number of surveys", len(names), limits.SURVEYS, least=0)
        surveys = {}
        for number, name in enumerate(names):
            with located(f"monitoring.surveys.{name}"):
                surveys[name] = self._read_survey(name, planned.get(name), number)
        return surveys

    @cached_property
    def lag(self) -> int:
        """The years from a survey to the first quota that may use it.

        By default it is 1, or 0 if every survey that goes on already has this year's value.
        """
        if self.stated.lag is not None:
            return self.read_years("monitoring.lag", self.stated.lag, least=0)
        continuing = [survey for survey in self.surveys.values() if survey.is_due.any()]
        is_behind = any(
            survey.is_late or np.isnan(survey.recorded[self.past]) for survey in continuing
        )
        return 1 if is_behind or not continuing else 0

    def check(self) -> None:
        """Read everything, so that a mistake is found even if no scenario uses that part."""
        _ = self.surveys
        _ = self.lag

    def read_years(self, place: str, text: Text, least: int) -> int:
        """Return a whole number of years, from an expression in the parameters."""
        with located(place):
            value = self.model.constant(parse(text, self.model.scope()))
            return limits.count("the number of years", value, limits.YEARS, least)

    def with_design(self, design: Mapping[str, float]) -> "Monitoring":
        """Return the monitoring with other values for keys like `lag` or `I.sd`.

        A key that names no survey, like `sd`, applies to every survey that goes on.
        """
        stated = self.stated
        planned = self._planned_surveys()
        for key, value in design.items():
            survey, field = design_key(key) or ("", "")
            if field == "lag":
                stated = stated.model_copy(update={"lag": repr(value)})
                continue
            for name in self._varied_surveys(survey, field):
                table = planned.get(name, schema.PlannedSurvey())
                planned[name] = table.model_copy(update={field: repr(value)})
        return replace(self, stated=stated.model_copy(update={"surveys": planned}))

    def _varied_surveys(self, named: str, field: str) -> list[str]:
        """Return the survey that a key of a design has `named`, or else all that go on."""
        surveys = self.surveys
        if named:
            name = self._identifier(named)
            if name not in surveys:
                raise InputError(f"`vary`: {unknown('survey', name, surveys)}")
            return [name]
        continuing = [name for name, survey in surveys.items() if survey.is_due.any()]
        if not continuing:
            raise InputError(f"`vary`: there is no survey whose {field} could be varied.")
        return continuing

    def _read_survey(
        self, name: str, planned: schema.PlannedSurvey | None, number: int
    ) -> MonitoredSurvey:
        """Extend a survey's record over the run, with the changes in its `planned` table."""
        model = self.model
        count = self.past + self.years + 1
        table = planned or schema.PlannedSurvey()
        recorded = self._recorded_surveys.get(name) or self._empty_record(name, table)
        logs = np.pad(recorded.logs, (0, count - len(recorded.logs)), constant_values=np.nan)
        is_due = self._calendar(logs, planned)

        timing = _hold_last(recorded.series.timing, count)
        if table.timing is not None:
            if not 0 <= table.timing <= 1:
                raise InputError("its `timing` must be a part of the year, from 0 to 1.")
            timing[is_due] = table.timing

        log_q = recorded.series.log_q
        if table.absolute is not None:
            log_q = KNOWN_CATCHABILITY if table.absolute else None

        past_sds = recorded.series.stated_sd[~np.isnan(recorded.logs)]
        has_record = len(past_sds) > 0
        median = CATCHABILITY * model.equations.abundance
        if table.median is not None:
            with located("median"):
                median = parse(table.median, model.scope({"q": CATCHABILITY} if has_record else {}))

        recent_sd = np.median(past_sds[-RECENT_VALUES:]) if has_record else 0.0
        stated_sd = _hold_last(recorded.series.stated_sd, count)
        stated_sd[is_due] = recent_sd
        sd = sp.sqrt(sp.Float(recent_sd) ** 2 + SIGMA**2)
        known_sd = np.hypot(stated_sd, np.median(recorded.sigma))
        if table.sd is not None:
            with located("sd"):
                sd = parse(table.sd, model.scope())
                model.equations.names.restrict(sd, model.equations.names.inputs)
                known_sd[is_due] = self._by_year(sd)[is_due[self.past :]]
                if not (known_sd >= 0).all():
                    raise InputError("a standard deviation must be 0 or more.")
            stated_sd[is_due] = 0.0

        with located("cost"):
            cost = model.constant(parse(table.cost, model.scope()))
            if cost < 0:
                raise InputError("a cost cannot be negative.")

        uses_controls = not names_in(median).isdisjoint(model.equations.control_names)
        return MonitoredSurvey(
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
        """Evaluate an expression in parameters, time and series, for each year of the run."""
        values = self.model.values().plus(self.model.inputs(self.years + 1, self.years, 1))
        return evaluate(expression, values) + np.zeros(self.years + 1)

    def _empty_record(self, name: str, planned: schema.PlannedSurvey) -> Recorded:
        """Return a record with no values for a new survey, whose name and table are checked."""
        if planned.median is None or planned.sd is None:
            hint = ""
            if self._recorded_surveys:  # the name may be a misspelling of one
                misspelt = str(unknown("recorded survey", name, self._recorded_surveys))
                hint = f" It is an {misspelt}"
            state = self.model.equations.state_names[0]
            raise InputError(
                f'a new survey needs a `median`, like "0.01*{state}", and an `sd`.{hint}'
            )
        if not is_name(name) or self._is_name_taken(name):
            raise InputError(
                f"{quote(name)} cannot name a survey. Use a word that is not yet used."
            )
        zeros = np.zeros(self.past + 1)
        no_values = np.full(self.past + 1, np.nan)
        return Recorded(Series(name, zeros, zeros), no_values, np.ones(1), np.zeros(1))

    def _calendar(self, logs: np.ndarray, planned: schema.PlannedSurvey | None) -> np.ndarray:
        """Return, for each year, whether the survey with these recorded `logs` is due.

        Unless its table gives `every`, it keeps its recent interval. One with no table has ended
        if it is long overdue.
        """
        surveyed_rows = np.flatnonzero(~np.isnan(logs))
        gaps = np.diff(surveyed_rows)
        every = round(np.median(gaps[-RECENT_VALUES:])) if len(gaps) else 1
        if planned is None:
            if surveyed_rows[-1] + every + GRACE_YEARS <= self._last_surveyed_row():
                every = 0
        elif planned.every is not None:
            every = self.read_years("every", planned.every, least=0)
        is_due = np.zeros(len(logs), dtype=bool)
        if every:
            next_row = surveyed_rows[-1] + every if len(surveyed_rows) else 0
            is_due[max(next_row, self.past) :: every] = True
        return is_due

    def _last_surveyed_row(self) -> int:
        """Return the row of the latest value that any survey has in the record."""
        surveys = self._recorded_surveys.values()
        return int(max(np.flatnonzero(~np.isnan(survey.logs))[-1] for survey in surveys))


def _hold_last(values: np.ndarray, count: int) -> np.ndarray:
    """Return a copy of `values` that is lengthened to `count` by repeating the last."""
    return np.pad(values, (0, count - len(values)), mode="edge")


def design_key(key: str) -> tuple[str, str] | None:
    """Return the survey and the field that a key of `vary` names, or None if it is no design.

    The survey is "" for `lag`, and for a field that is varied in every survey.
    """
    match = _DESIGN_KEY.fullmatch(key)
    if match is None:
        return None
    if match["lag"]:
        return "", "lag"
    return match["survey"] or "", match["field"]
