"""This module builds the checked `Equations` of a problem from the expressions in its file."""

from collections.abc import Mapping

import sympy as sp

from bioecon import limits
from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.model import age_structure
from bioecon.model.equations import Equations, Root, default_abundance, family_of, read_constraints
from bioecon.model.expression import Text, is_name, parse
from bioecon.model.names import Names
from bioecon.model.removals import harvest_in, takes_nothing
from bioecon.model.schema import Spec
from bioecon.model.time import Continuous, Time
from bioecon.model.variables import (
    TIME,
    Control,
    State,
    bases_in,
    names_in,
)

# Result tables have columns of these names, so no state or control may have one.
_COLUMN_NAMES = {"discount", "payoff", "kind", "verdict", "method", "reason"}


def build(spec: Spec, values: Mapping[str, float]) -> Equations:
    """Parse and check the equations of a flat `spec`, or raise InputError at its first fault.

    The parameters stay symbols. Their `values` are used only where they shape the equations, as
    in a lag, an age or the step.
    """
    names = Names(spec, values)
    if spec.age_structure is not None:
        for key, text in spec.age_structure:
            names.read(f"age_structure.{key}", text, names.inputs)
        spec = age_structure.expand(
            spec, spec.age_structure, lambda text: names.whole(parse(text, names.scope()))
        )
        names.spec = spec
    _check_names(spec)
    law = _law_of_motion(spec)
    _check_series(spec)
    for name in spec.definitions:
        names.resolve(name, {})  # checks it, even if nothing uses it

    states = tuple(_read_state(names, name, law) for name in spec.states)
    control_symbols = [sp.Symbol(name) for name in spec.controls]
    harvest, is_harvested = _read_harvest(names, states, control_symbols)
    if spec.economics.payoff and spec.economics.cost:
        raise InputError("economics: give a `payoff` or a `cost`, not both.")
    cost = _read_optional(names, "economics.cost", spec.economics.cost)
    harvesting: set[str] = set()  # the controls on which the harvest depends
    if harvest is not None:
        harvesting = bases_in(harvest) & spec.controls.keys()
        if not harvesting:
            raise InputError(f"harvest: it must depend on a control: {listing(spec.controls)}.")
    abundance = names.read("abundance", spec.abundance or default_abundance(spec), names.observed)
    if bases_in(abundance).isdisjoint(spec.states):
        raise InputError(f"abundance: it must depend on a state: {listing(spec.states)}.")
    controls = tuple(_read_control(names, name, harvesting) for name in spec.controls)
    with located("economics.constraints"):
        constraints = read_constraints(spec.economics.constraints, names.scope())
    roots = _read_roots(names)
    reference = _read_optional(names, "reference", spec.reference, names.constants)
    if cost is None:
        payoff = _read_optional(names, "economics.payoff", spec.economics.payoff)
    else:
        payoff = -cost
    scrap = _read_optional(names, "economics.scrap", spec.economics.scrap, names.observed)
    return Equations(
        names=names,
        states=states,
        controls=controls,
        roots=roots,
        abundance=abundance,
        harvest=sp.Add(*control_symbols) if harvest is None else harvest,
        harvest_known=harvest is not None,
        is_harvested=is_harvested,
        reference=reference,
        payoff=payoff,
        scrap=scrap,
        constraints=constraints,
        time=Continuous() if law == "rate" else Time(steps=names.step.q, length=names.step.p),
    )


def _read_optional(
    names: Names, place: str, text: str | None, allowed: set[str] | None = None
) -> sp.Expr | None:
    """Parse `text` as `Names.read` does, or return None if it is left out."""
    return None if text is None else names.read(place, text, allowed)


def _is_spelt(text: Text | None, *spellings: str) -> bool:
    """Return whether `text` is one of the `spellings`, in any case and with either minus sign."""
    return str(text).strip().lower().replace("\u2212", "-") in spellings


def _read_min(names: Names, place: str, text: Text | None, allowed: set[str]) -> sp.Expr:
    """Parse a lower bound, which may be "-inf"."""
    return -sp.oo if _is_spelt(text, "-inf") else names.read(place, text, allowed)


def _read_max(names: Names, place: str, text: Text | None, allowed: set[str]) -> sp.Expr | None:
    """Parse an upper bound, or return None if it is left out or infinite."""
    if text is None or _is_spelt(text, "inf", "+inf"):
        return None
    return names.read(place, text, allowed)


def _read_state(names: Names, name: str, law: str) -> State:
    """Parse the state `name`, whose motion is under the key `law`."""
    section = names.spec.states[name]
    return State(
        name=name,
        label=_label(name, section.label, names.spec),
        initial=names.read(f"states.{name}.initial", section.initial, names.constants),
        motion=names.read(f"states.{name}.{law}", getattr(section, law)),
        lower=_read_min(names, f"states.{name}.min", section.min, names.inputs),
        upper=_read_max(names, f"states.{name}.max", section.max, names.inputs),
        absorbing=section.absorbing,
    )


def _read_control(names: Names, name: str, harvesting: set[str]) -> Control:
    """Parse the control `name`. Its default share is 1, or 0 if only others are `harvesting`.

    A control with listed values is by default bounded by the least and the greatest of them.
    """
    section = names.spec.controls[name]
    lower = min(section.values) if section.values and section.min == "0" else section.min
    upper = repr(max(section.values)) if section.values and section.max is None else section.max
    # A control's bounds may use the controls above it in the file, which are chosen first.
    order = list(names.spec.controls)
    known_before = {*names.observed, *order[: order.index(name)]}
    default_share = 1 if name in harvesting or not harvesting else 0
    place = f"controls.{name}"
    return Control(
        name=name,
        label=_label(name, section.label, names.spec),
        lower=_read_min(names, f"{place}.min", lower, known_before),
        upper=_read_max(names, f"{place}.max", upper, known_before),
        share=names.read(f"{place}.share", section.share or default_share, names.observed),
        previous=_read_optional(names, f"{place}.previous", section.previous, names.constants),
        values=tuple(sorted(set(section.values or ()))),
    )


def _read_harvest(
    names: Names, states: tuple[State, ...], controls: list[sp.Symbol]
) -> tuple[sp.Expr | None, bool]:
    """Return the harvest, or None if it is not known, and whether anything counts as a yield.

    A harvest that the file does not state is read off the equations of motion. It is then no
    yield if the problem minimises a cost, or if the controls only add.
    """
    spec = names.spec
    if spec.harvest is False:
        return None, False
    if spec.harvest:
        return names.read("harvest", spec.harvest), True
    motions = [state.motion for state in states]
    stocks = set(spec.states)
    is_harvested = not (spec.economics.cost or takes_nothing(motions, stocks, controls))
    return harvest_in(motions, stocks, controls), is_harvested


def _read_roots(names: Names) -> dict[str, Root]:
    """Parse the roots. Each equation may use the parameters, and the roots above it."""
    spec = names.spec
    roots: dict[str, Root] = {}
    for name, section in spec.roots.items():
        allowed = [*spec.parameters, *roots, name]
        equation = names.read(f"roots.{name}.equation", section.equation, allowed)
        if name not in names_in(equation):
            raise InputError(f"roots.{name}.equation: it must contain {name}.")
        roots[name] = Root(name, equation, section.between)
    return roots


def _label(name: str, label: str | None, spec: Spec) -> str:
    """Return a variable's label, or else its name. A member adds its indices to the label."""
    if not label:
        return name
    family = family_of(name, spec)
    return f"{label} {name[len(family) + 1 :]}" if family else label


def _law_of_motion(spec: Spec) -> str:
    """Return the key under which every state has its motion: "rate" or "next"."""
    if all(state.rate is None for state in spec.states.values()):
        return "next"
    for name, state in spec.states.items():
        if state.next is not None:
            raise InputError(
                f"states.{name}: a file has `rate` or `next`, not both. Keep one kind."
            )
    if spec.step is not None:
        raise InputError("step: continuous time has no step. Drop it, or write `next` for `rate`.")
    return "rate"


def _check_series(spec: Spec) -> None:
    """Raise InputError if a series has a `period` but no `values`."""
    for name, series in spec.series.items():
        if series.period and not series.values:
            raise InputError(
                f'series.{name}: `period` needs `values`. For a table, use after = "repeat".'
            )


def _check_names(spec: Spec) -> None:
    """Raise InputError if a name is invalid, reserved or repeated, or the counts are off limits.

    The keys of [units] and [ranges] are checked too.
    """
    if not 1 <= len(spec.states) <= limits.STATES:
        raise InputError(
            f"a problem needs from 1 to {limits.STATES} [states.NAME] tables. `bioecon new` "
            "shows one."
        )
    limits.count("the number of controls", len(spec.controls), limits.CONTROLS, least=0)
    section_of: dict[str, str] = {}
    for kind in ("parameters", "roots", "series", "definitions", "states", "controls"):
        for name in getattr(spec, kind):
            if not is_name(name):
                raise InputError(
                    f"{kind}: {quote(name)} is not a name. Use letters, digits and underscores."
                )
            if name in TIME or (kind in ("states", "controls") and name in _COLUMN_NAMES):
                raise InputError(f"{kind}.{name}: bioecon uses this name itself. Choose another.")
            if name in section_of:
                raise InputError(
                    f"{kind}.{name}: the name is already in [{section_of[name]}]. Rename one."
                )
            section_of[name] = kind
    measurable = [
        *spec.states,
        *spec.controls,
        *spec.definitions,
        *spec._indexing.families,
        "abundance",
        "harvest",
        "payoff",
    ]
    strays = spec.units.keys() - set(measurable)
    if strays:
        raise InputError(f"units: {unknown('name', min(strays, key=str), measurable)}")
    for name, (low, high) in spec.ranges.items():
        if name not in spec.parameters:
            raise InputError(f"ranges: {unknown('parameter', name, spec.parameters)}")
        if not low < high:
            raise InputError(f"ranges.{name}: write it as [low, high].")
