"""The shape of a problem file. docs/problem-file.md explains each key."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, ValidationError

from bioecon import defaults, limits
from bioecon.errors import InputError, quote, unknown
from bioecon.model.indexing import Indexing
from bioecon.model.syntax import plain_signs

FORMAT = 1
_UNION_TAG = re.compile(
    r"(str$|(list|dict|tuple|literal|function-\w+)\[|\[)"
)  # in the place of an error


def _number(value: Any) -> float:
    try:
        number = float(plain_signs(value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{quote(value)} is not a number. An expression belongs under [definitions]"
        ) from None
    if isinstance(value, bool) or not math.isfinite(number):
        raise ValueError(f"{value} is not a finite number. Give one")
    return number


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a number, or an expression in quotes")
    if not isinstance(value, str) and abs(value) != math.inf:  # a bound may be infinite
        _number(value)
    return str(value)


def _harvest(value: Any) -> Any:
    return value if value is False or value is None else _text(value)


def _horizon(value: Any) -> Any:
    if str(value).strip().lower() == "inf":
        return "inf"
    if value is not None and not re.fullmatch(r"\s*[-+]?\d+(\.0*)?\s*", str(value)):
        raise ValueError(f'{quote(value)} is not a horizon. Give whole years, or "inf"')
    return value


def _names(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


def _refit(value: Any) -> Any:
    """`true` is the problem's own model, and a name is that model."""
    if isinstance(value, bool):
        return {} if value else None
    return {"model": value} if isinstance(value, str) else value


def _change(value: Any) -> Any:
    """One share limits a fall and a rise alike."""
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError("give one share, like 0.25, or a fall and a rise, like [-0.3, 0.2]")
    if value is None or isinstance(value, list | tuple):
        return value
    return f"-({_text(value)})", value


def _each(read: Callable[[Any], Any], value: Any, depth: int = 2) -> Any:
    """One value, or lists or tables of them for the members of up to two sets."""
    if isinstance(value, list) and depth:
        return [_each(read, part, depth - 1) for part in value]
    if isinstance(value, dict) and depth:
        return {str(name): _each(read, part, depth - 1) for name, part in value.items()}
    return read(value)


def _values(value: Any) -> Any:
    if not (isinstance(value, dict) and "file" in value):
        return _each(_number, value)
    for key in value.keys() - {*ARRAY_KEYS}:
        raise ValueError(str(unknown("key", key, ARRAY_KEYS)).rstrip("."))
    return {key: _text(part) for key, part in value.items()}


ARRAY_KEYS = ("file", "column", "sheet", "decimal")
Numbers = Annotated[Any, BeforeValidator(_values)]
Expressions = Annotated[Any, BeforeValidator(lambda value: _each(_text, value))]
Number = Annotated[float, BeforeValidator(_number)]
Expression = Annotated[str, BeforeValidator(_text)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class State(Section):
    label: str | None = None
    initial: Expressions = None
    next: Expressions = None
    rate: Expressions = None
    min: Expressions = "0"
    max: Expressions = None
    absorbing: bool = False
    process_sd: Expressions = None


class Control(Section):
    label: str | None = None
    min: Expressions = "0"
    max: Expressions = None
    share: Expressions = None
    previous: Expressions = None
    values: Annotated[list[Number], Field(min_length=1, max_length=limits.LISTED_VALUES)] | None = (
        None
    )


class Root(Section):
    equation: Expression
    between: tuple[Number, Number]


class AgeStructure(Section):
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
    payoff: Expression | None = None
    cost: Expression | None = None
    discount: Number | None = None
    discount_factor: Number | None = None
    scrap: Expression | None = None
    constraints: list[str] = []
    horizon: Annotated[int | Literal["inf"] | None, BeforeValidator(_horizon)] = None


class Data(Section):
    """A table, in a file or written out in place."""

    file: str | None = None
    data: dict[str, list[float]] | None = None
    sheet: str | None = None
    stock: Expression | None = None
    where: dict[str, Expression | list[Expression]] | None = None
    year_column: str | None = None
    decimal: Literal["point", "comma"] | None = None


class Series(Data):
    column: str | None = None
    after: Literal["refuse", "hold", "repeat"] = "refuse"
    values: Annotated[list[Number], Field(min_length=1, max_length=limits.SERIES_VALUES)] | None = (
        None
    )
    period: Expression | None = None


class History(Data):
    controls: dict[str, Expression] = {}
    missing: Literal["zero"] | None = None
    repeated: Literal["sum"] | None = None
    before: Literal["refuse", "hold"] = "refuse"
    unavailable: str | None = None


class Prior(Section):
    median: Expression
    sd: Expression


class Survey(Data):
    column: str | None = None
    absolute: bool = False
    sd: Expression | None = None
    q_prior: Prior | None = None
    timing: Number | None = None
    zeros: Literal["skip"] | None = None


class PlannedSurvey(Section):
    """One that the truth generates. A recorded survey needs only what is to change."""

    median: Expression | None = None
    sd: Expression | None = None
    every: Expression | None = None
    cost: Expression = "0"
    timing: Number | None = None
    absolute: bool | None = None


class Monitoring(Section):
    lag: Expression | None = None
    start: Annotated[int | None, Field(alias="from")] = None
    before: dict[str, Expression] | str | None = None
    surveys: dict[str, PlannedSurvey] = {}


class Refit(Section):
    """The assessment inside a procedure."""

    model: str | dict[str, Any] | None = None
    estimate: Annotated[list[str], BeforeValidator(_names)] = []
    priors: dict[str, Expression] = {}


class Scenario(Section):
    label: str | None = None
    rule: dict[str, Expression] | str | None = None
    optimal: bool = False
    constraints: list[str] = []
    parameters: dict[str, Number] = {}
    follow: Literal["feedback", "harvest", "rate"] = "feedback"
    beyond: Annotated[int, Field(ge=0)] = 0
    assessment: Annotated[Refit | None, BeforeValidator(_refit)] = None
    fractile: Expression | None = None
    every: Expression | None = None
    change: Annotated[tuple[Expression, Expression] | None, BeforeValidator(_change)] = None
    lag: Expression | None = None


class Risk(Section):
    parameters: dict[str, str] = {}
    shocks: dict[str, str] = {}
    observation_cv: Expression = "0"
    implementation_cv: Expression = "0"
    replicates: int | None = None


class Zones(Section):
    """Canada's for seals, by default."""

    healthy: Expression = "0.7*unfished"
    critical: Expression = "0.3*unfished"


class Reconstruct(Section):
    target: str | None = None
    solve: str = defaults.SOLVED_PARAMETER
    models: list[str] = []
    sensitivity: dict[str, list[Number]] = {}


class Fit(Section):
    estimate: list[str] = []


class Assess(Section):
    penalty: Expression | None = None


class MonteCarlo(Section):
    draw: dict[str, str] = {}
    target: str | None = None
    require: list[str] = []
    draws: int = defaults.MONTE_CARLO_DRAWS
    cases: dict[str, dict[str, str]] = {}
    grid: dict[str, str] = {}


class Calibration(Section):
    """A survey's catchability and added error, in each draw."""

    q: list[Number]
    sigma: list[Number]


class Estimates(Section):
    """What saving adds: where the history ended, and draws of the parameters and of that."""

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
    format: int = FORMAT
    title: str | None = None
    source: str | None = None
    group: str | None = None
    summary: str | None = None
    start: Expression | None = None
    step: Expression | None = None
    abundance: Expression | None = None
    harvest: Annotated[Literal[False] | str | None, BeforeValidator(_harvest)] = None
    reference: Expression | None = None
    show: Annotated[list[str], BeforeValidator(_names)] = []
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
    # Set by `flatten`.
    _indexing: Indexing = PrivateAttr(default_factory=Indexing)
    _written: "Spec | None" = PrivateAttr(default=None)


def validate(document: dict[str, Any]) -> Spec:
    version = document.get("format", FORMAT)
    if str(version) != str(FORMAT):
        raise InputError(
            f"format: this bioecon reads format {FORMAT}, not {quote(version)}. Correct it, or "
            "upgrade bioecon."
        )
    try:
        return Spec.model_validate(document)
    except ValidationError as failure:
        # A misspelt key is also a missing one; the spelling is the better clue.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    path = [str(part) for part in error["loc"] if not _UNION_TAG.match(str(part))]
    place = ".".join(path)
    if error["type"] == "extra_forbidden":
        raise InputError(f"{place}: {unknown('key', path[-1], _keys_at(path[:-1]))}")
    if error["type"] == "missing":
        raise InputError(f"{place} is missing. Add it.")
    if error["type"] in ("model_type", "dict_type"):
        raise InputError(f"{place}: expected a table, written as [{place}].")
    raise InputError(
        f"{place}: "
        f"{error['msg'].removeprefix('Value error, ').replace('Input should', 'this should')}."
    )


def _keys_at(path: list[str]) -> list[str]:
    section: type[Section] = Spec
    steps = iter(path)
    for step in steps:
        annotation: Any = section.model_fields[step].annotation
        if getattr(annotation, "__origin__", None) is dict:
            next(steps)  # the user's own name for an entry
        options = (annotation, *get_args(annotation))
        section = next(o for o in options if isinstance(o, type) and issubclass(o, Section))
    return [field.alias or name for name, field in section.model_fields.items()]
