"""These Pydantic models give the shape of a problem file. docs/problem-file.md explains each key.

A validator raises ValueError, which `validate` words as an InputError with the place of the fault.
"""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, ValidationError

from bioecon import defaults, limits
from bioecon.errors import InputError, quote, unknown
from bioecon.model.indexing import Indexing
from bioecon.model.syntax import plain_signs

FORMAT = 1  # the version of the file format that is read and written
# Where a key may have several types, Pydantic puts the type that it tried in the place of an error.
_UNION_TAG = re.compile(r"(str$|(list|dict|tuple|literal|function-\w+)\[|\[)")


def _read_number(value: Any) -> float:
    """Return `value`, a number or the text of one, as a finite float."""
    try:
        number = float(plain_signs(value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{quote(value)} is not a number. An expression belongs under [definitions]"
        ) from None
    if isinstance(value, bool) or not math.isfinite(number):
        raise ValueError(f"{value} is not a finite number. Give one")
    return number


def _read_text(value: Any) -> str:
    """Return an expression or a number as text."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a number, or an expression in quotes")
    if not isinstance(value, str) and abs(value) != math.inf:  # a bound may be infinite
        _read_number(value)
    return str(value)


def _read_harvest(value: Any) -> Any:
    """Return the harvest as text, unless it is `false` or is left out."""
    return value if value is False or value is None else _read_text(value)


def _read_horizon(value: Any) -> Any:
    """Return a horizon, checked to be whole years or "inf"."""
    if str(value).strip().lower() == "inf":
        return "inf"
    if value is not None and not re.fullmatch(r"\s*[-+]?\d+(\.0*)?\s*", str(value)):
        raise ValueError(f'{quote(value)} is not a horizon. Give whole years, or "inf"')
    return value


def _read_names(value: Any) -> Any:
    """Return a list of names, which may be given as one text with commas."""
    return value.split(",") if isinstance(value, str) else value


def _read_refit(value: Any) -> Any:
    """Return an assessment as a table: `true` means the problem's own model, and a name another."""
    if isinstance(value, bool):
        return {} if value else None
    return {"model": value} if isinstance(value, str) else value


def _read_change(value: Any) -> Any:
    """Return the limits on a quota's fall and on its rise. One share limits both alike."""
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError("give one share, like 0.25, or a fall and a rise, like [-0.3, 0.2]")
    if value is None or isinstance(value, list | tuple):
        return value
    return f"-({_read_text(value)})", value


def _read_each(read: Callable[[Any], Any], value: Any, depth: int = 2) -> Any:
    """Apply `read` to one value, or to lists or tables of them for members of up to two sets."""
    if isinstance(value, list) and depth:
        return [_read_each(read, part, depth - 1) for part in value]
    if isinstance(value, dict) and depth:
        return {str(name): _read_each(read, part, depth - 1) for name, part in value.items()}
    return read(value)


def _read_parameter(value: Any) -> Any:
    """Return a parameter's number, its members' numbers, or the table that names their file."""
    if not (isinstance(value, dict) and "file" in value):
        return _read_each(_read_number, value)
    strays = value.keys() - set(ARRAY_KEYS)
    if strays:
        error = unknown("key", min(strays, key=str), ARRAY_KEYS)
        raise ValueError(str(error).rstrip("."))  # `validate` adds the full stop
    return {key: _read_text(part) for key, part in value.items()}


ARRAY_KEYS = ("file", "column", "sheet", "decimal")  # of a parameter that is read from a file
Number = Annotated[float, BeforeValidator(_read_number)]
Expression = Annotated[str, BeforeValidator(_read_text)]
# These two may differ by member, until `flatten` leaves a single value for each.
Numbers = Annotated[Any, BeforeValidator(_read_parameter)]
Expressions = Annotated[Any, BeforeValidator(lambda value: _read_each(_read_text, value))]
ListedValues = Annotated[list[Number], Field(min_length=1, max_length=limits.LISTED_VALUES)]
SeriesValues = Annotated[list[Number], Field(min_length=1, max_length=limits.SERIES_VALUES)]


class Section(BaseModel):
    """A table of a problem file. It is frozen, and refuses any key that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class State(Section):
    """A [states.NAME] table."""

    label: str | None = None
    initial: Expressions = None
    next: Expressions = None
    rate: Expressions = None
    min: Expressions = "0"
    max: Expressions = None
    absorbing: bool = False
    process_sd: Expressions = None


class Control(Section):
    """A [controls.NAME] table."""

    label: str | None = None
    min: Expressions = "0"
    max: Expressions = None
    share: Expressions = None
    previous: Expressions = None
    values: ListedValues | None = None


class Root(Section):
    """A [roots.NAME] table: a parameter that makes `equation` zero."""

    equation: Expression
    between: tuple[Number, Number]


class AgeStructure(Section):
    """The [age_structure] table, which `age_structure.py` writes out as equations."""

    size: Expression
    mortality: Expression
    age_at_recruitment: Expression
    age_at_first_birth: Expression
    msyr: Expression
    msyl: Expression
    capacity: Expression = "1"
    lag: Expression = "0"
    depensation: Expression = "0"


class Economics(Section):
    """The [economics] table: the objective, its discounting and its constraints."""

    payoff: Expression | None = None
    cost: Expression | None = None
    discount: Number | None = None
    discount_factor: Number | None = None
    scrap: Expression | None = None
    constraints: list[str] = []
    horizon: Annotated[int | Literal["inf"] | None, BeforeValidator(_read_horizon)] = None


class Data(Section):
    """The keys of any section that has a table of data, in a file or written out in place."""

    file: str | None = None
    data: dict[str, list[float]] | None = None
    sheet: str | None = None
    stock: Expression | None = None
    where: dict[str, Expression | list[Expression]] | None = None
    year_column: str | None = None
    decimal: Literal["point", "comma"] | None = None


class Series(Data):
    """A [series.NAME] table: a yearly input from data, or `values` that repeat."""

    column: str | None = None
    after: Literal["refuse", "hold", "repeat"] = "refuse"
    values: SeriesValues | None = None
    period: Expression | None = None


class History(Data):
    """The [history] table of recorded catches."""

    controls: dict[str, Expression] = {}
    missing: Literal["zero"] | None = None
    repeated: Literal["sum"] | None = None
    before: Literal["refuse", "hold"] = "refuse"
    unavailable: str | None = None


class Prior(Section):
    """A lognormal prior, whose `sd` is that of the log."""

    median: Expression
    sd: Expression


class Survey(Data):
    """A [surveys.NAME] table: a survey that has been recorded."""

    column: str | None = None
    absolute: bool = False
    sd: Expression | None = None
    q_prior: Prior | None = None
    timing: Number | None = None
    zeros: Literal["skip"] | None = None


class PlannedSurvey(Section):
    """A [monitoring.surveys.NAME] table: a survey that is simulated from the true stock.

    One that continues a recorded survey needs only the keys that are to change.
    """

    median: Expression | None = None
    sd: Expression | None = None
    every: Expression | None = None
    cost: Expression = "0"
    timing: Number | None = None
    absolute: bool | None = None


class Monitoring(Section):
    """The [monitoring] table: the data that management procedures get, and when they begin."""

    lag: Expression | None = None
    start: Annotated[int | None, Field(alias="from")] = None
    before: dict[str, Expression] | str | None = None
    surveys: dict[str, PlannedSurvey] = {}


class Refit(Section):
    """The `assessment` inside a management procedure."""

    model: str | dict[str, Any] | None = None
    estimate: Annotated[list[str], BeforeValidator(_read_names)] = []
    priors: dict[str, Expression] = {}


class Scenario(Section):
    """A [scenarios.NAME] table: one policy to project."""

    label: str | None = None
    rule: dict[str, Expression] | str | None = None
    optimal: bool = False
    constraints: list[str] = []
    parameters: dict[str, Number] = {}
    follow: Literal["feedback", "harvest", "rate"] = "feedback"
    beyond: Annotated[int, Field(ge=0)] = 0
    assessment: Annotated[Refit | None, BeforeValidator(_read_refit)] = None
    fractile: Expression | None = None
    every: Expression | None = None
    change: Annotated[tuple[Expression, Expression] | None, BeforeValidator(_read_change)] = None
    lag: Expression | None = None


class Risk(Section):
    """The [risk] table: the uncertainty in projections."""

    parameters: dict[str, str] = {}
    shocks: dict[str, str] = {}
    observation_cv: Expression = "0"
    implementation_cv: Expression = "0"
    replicates: int | None = None


class Zones(Section):
    """The [zones] table of stock levels. The defaults are those of Canada for seals."""

    healthy: Expression = "0.7*unfished"
    critical: Expression = "0.3*unfished"


class Reconstruct(Section):
    """The [reconstruct] table of defaults for `reconstruct` and `sensitivity`."""

    target: str | None = None
    solve: str = defaults.SOLVED_PARAMETER
    models: list[str] = []
    sensitivity: dict[str, list[Number]] = {}


class Fit(Section):
    """The [fit] table of defaults for `fit` and `assess`."""

    estimate: list[str] = []


class Assess(Section):
    """The [assess] table of defaults for `assess`."""

    penalty: Expression | None = None


class MonteCarlo(Section):
    """The [montecarlo] table of defaults for `montecarlo`."""

    draw: dict[str, str] = {}
    target: str | None = None
    require: list[str] = []
    draws: int = defaults.MONTE_CARLO_DRAWS
    cases: dict[str, dict[str, str]] = {}
    grid: dict[str, str] = {}


class Calibration(Section):
    """The catchability and the added error of a survey, in each draw of a saved fit."""

    q: list[Number]
    sigma: list[Number]


class Estimates(Section):
    """The [estimates] table of a saved fit: its final states, and draws of those and parameters."""

    method: Literal["fit", "assess", "montecarlo", "history"]
    version: str
    seed: int
    year: int
    warnings: list[str] = []
    as_saved: list[str] | None = None  # like "r=0.3" for all that is drawn, to notice an edit
    final: dict[str, Number]
    draws: dict[str, list[Number]] = {}
    surveys: dict[str, Calibration] = {}


class Spec(Section):
    """A whole problem file, validated, with its expressions still as text."""

    format: int = FORMAT
    title: str | None = None
    source: str | None = None
    group: str | None = None
    summary: str | None = None
    start: Expression | None = None
    step: Expression | None = None
    abundance: Expression | None = None
    harvest: Annotated[Literal[False] | str | None, BeforeValidator(_read_harvest)] = None
    reference: Expression | None = None
    show: Annotated[list[str], BeforeValidator(_read_names)] = []
    sets: dict[str, str | list[Expression]] = {}
    parameters: dict[str, Numbers] = {}
    ranges: dict[str, tuple[Number, Number]] = {}
    roots: dict[str, Root] = {}
    series: dict[str, Series] = {}
    definitions: dict[str, Expressions] = {}
    age_structure: AgeStructure | None = None
    states: dict[str, State] = {}
    controls: dict[str, Control] = {}
    economics: Economics = Field(default_factory=Economics)
    history: History | None = None
    surveys: dict[str, Survey] = {}
    statistics: dict[str, Expression] = {}
    scenarios: dict[str, Scenario] = {}
    monitoring: Monitoring = Field(default_factory=Monitoring)
    risk: Risk = Field(default_factory=Risk)
    zones: Zones = Field(default_factory=Zones)
    units: dict[str, str] = {}
    reconstruct: Reconstruct = Field(default_factory=Reconstruct)
    fit: Fit = Field(default_factory=Fit)
    priors: dict[str, Expression] = {}
    assess: Assess = Field(default_factory=Assess)
    montecarlo: MonteCarlo = Field(default_factory=MonteCarlo)
    estimates: Estimates | None = None
    # `flatten` sets these: the sets and families, and the spec before they were written out.
    _indexing: Indexing = PrivateAttr(default_factory=Indexing)
    _written: "Spec | None" = PrivateAttr(default=None)


def validate(document: dict[str, Any]) -> Spec:
    """Return the `Spec` of a document, or raise InputError with the place of one fault in it."""
    version = document.get("format", FORMAT)
    if str(version) != str(FORMAT):
        raise InputError(
            f"format: this bioecon reads format {FORMAT}, not {quote(version)}. Correct it, or "
            "upgrade bioecon."
        )
    try:
        return Spec.model_validate(document)
    except ValidationError as failure:
        errors = failure.errors()
    # A misspelt key is also a missing one; the spelling is the better clue.
    unknown_keys = [error for error in errors if error["type"] == "extra_forbidden"]
    error = unknown_keys[0] if unknown_keys else errors[0]
    path = [str(part) for part in error["loc"] if not _UNION_TAG.match(str(part))]
    place = ".".join(path)
    if unknown_keys:
        raise InputError(f"{place}: {unknown('key', path[-1], _keys_at(path[:-1]))}")
    if error["type"] == "missing":
        raise InputError(f"{place} is missing. Add it.")
    if error["type"] in ("model_type", "dict_type"):
        raise InputError(f"{place}: expected a table, written as [{place}].")
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "this should")
    raise InputError(f"{place}: {reason}.")


def _keys_at(path: list[str]) -> list[str]:
    """Return the keys that are allowed in the table at `path`, like ["states", "X"]."""
    section: type[Section] = Spec
    steps = iter(path)
    for step in steps:
        annotation: Any = section.model_fields[step].annotation
        if getattr(annotation, "__origin__", None) is dict:
            next(steps)  # skips the user's own name for an entry
        section = next(
            option
            for option in (annotation, *get_args(annotation))
            if isinstance(option, type) and issubclass(option, Section)
        )
    return [field.alias or name for name, field in section.model_fields.items()]
