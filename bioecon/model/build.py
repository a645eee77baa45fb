"""From a problem file's text to its checked equations."""

from collections.abc import Callable, Iterable, Mapping

import sympy as sp

from bioecon import limits
from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.model import age_structure, schema
from bioecon.model.equations import Equations, Root, family_of, first_total, read_constraints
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

_COLUMN_NAMES = {"discount", "payoff", "kind", "verdict", "method", "reason"}


def build(spec: Spec, values: Mapping[str, float]) -> Equations:
    names = Names(spec, values)
    if spec.age_structure is not None:
        for key, text in spec.age_structure:
            names.read(f"age_structure.{key}", text, names.inputs)
        names.spec = spec = age_structure.expand(
            spec, spec.age_structure, lambda text: names.whole(parse(text, names.scope()))
        )
    _check_names(spec)
    law = _law(spec)
    for name in spec.definitions:
        names.resolve(name, {})

    def optional(place: str, text: str | None, allowed: set[str] | None = None) -> sp.Expr | None:
        return None if text is None else names.read(place, text, allowed)

    def limit(place: str, text: Text | None, allowed: set[str]) -> sp.Expr | None:
        """None for a max that is left out or infinite."""
        word = str(text).strip().lower().replace("\u2212", "-")
        if place.endswith("max") and (text is None or word in ("inf", "+inf")):
            return None
        return (
            -sp.oo if place.endswith("min") and word == "-inf" else names.read(place, text, allowed)
        )

    states = tuple(
        State(
            name=name,
            label=_label(name, state.label, spec),
            initial=names.read(f"states.{name}.initial", state.initial, names.constants),
            motion=names.read(f"states.{name}.{law}", getattr(state, law)),
            lower=limit(f"states.{name}.min", state.min, names.inputs),
            upper=limit(f"states.{name}.max", state.max, names.inputs),
            absorbing=state.absorbing,
        )
        for name, state in spec.states.items()
    )
    symbols = [sp.Symbol(name) for name in spec.controls]
    harvest = optional("harvest", spec.harvest or None)
    motion = [s.motion for s in states]
    is_harvested = harvest is not None or not (
        spec.harvest is False
        or spec.economics.cost
        or takes_nothing(motion, {*spec.states}, symbols)
    )
    if harvest is None and spec.harvest is not False:
        harvest = harvest_in(motion, set(spec.states), symbols)
    if spec.economics.payoff and spec.economics.cost:
        raise InputError("economics: give a `payoff` or a `cost`, not both.")
    cost = optional("economics.cost", spec.economics.cost)
    takers = (set() if harvest is None else bases_in(harvest)) & spec.controls.keys()
    if harvest is not None and not takers:
        raise InputError(f"harvest: it must depend on a control: {listing(spec.controls)}.")
    abundance = names.read("abundance", spec.abundance or first_total(spec), names.observed)
    if bases_in(abundance).isdisjoint(spec.states):
        raise InputError(f"abundance: it must depend on a state: {listing(spec.states)}.")
    shares = {name: int(name in takers or not takers) for name in spec.controls}
    controls = tuple(
        Control(
            name=name,
            label=_label(name, control.label, spec),
            lower=limit(f"controls.{name}.min", _least(control), _known_before(name, names)),
            upper=limit(f"controls.{name}.max", _most(control), _known_before(name, names)),
            share=names.read(
                f"controls.{name}.share", control.share or shares[name], names.observed
            ),
            previous=optional(f"controls.{name}.previous", control.previous, names.constants),
            values=tuple(sorted({*(control.values or ())})),
        )
        for name, control in spec.controls.items()
    )
    with located("economics.constraints"):
        constraints = read_constraints(spec.economics.constraints, names.scope())
    return Equations(
        names=names,
        states=states,
        controls=controls,
        roots=_roots(spec, names.read),
        abundance=abundance,
        harvest=sp.Add(*symbols) if harvest is None else harvest,
        harvest_known=harvest is not None,
        is_harvested=is_harvested,
        reference=optional("reference", spec.reference, names.constants),
        payoff=optional("economics.payoff", spec.economics.payoff) if cost is None else -cost,
        scrap=optional("economics.scrap", spec.economics.scrap, names.observed),
        constraints=constraints,
        time=Continuous() if law == "rate" else Time(steps=names.step.q, length=names.step.p),
    )


def _law(spec: Spec) -> str:
    """The key that every state's motion has."""
    rates = [name for name, state in spec.states.items() if state.rate is not None]
    for name in (name for name, state in spec.states.items() if rates and state.next is not None):
        raise InputError(f"states.{name}: a file has `rate` or `next`, not both. Keep one kind.")
    if rates and spec.step is not None:
        raise InputError("step: continuous time has no step. Drop it, or write `next` for `rate`.")
    for name in (
        name for name, series in spec.series.items() if series.period and not series.values
    ):
        raise InputError(
            f'series.{name}: `period` needs `values`. For a table, use after = "repeat".'
        )
    return "rate" if rates else "next"


def _label(name: str, label: str | None, spec: Spec) -> str:
    family = family_of(name, spec)
    return f"{label} {name[len(family) + 1 :]}" if label and family else label or name


def _least(control: schema.Control) -> Text:
    return min(control.values) if control.values and control.min == "0" else control.min


def _most(control: schema.Control) -> str | None:
    return repr(max(control.values)) if control.values and control.max is None else control.max


def _known_before(control: str, names: Names) -> set[str]:
    """A control's bounds may use the controls above it in the file, which are chosen first."""
    order = list(names.spec.controls)
    return {*names.observed, *order[: order.index(control)]}


def _roots(spec: Spec, read: Callable[[str, str, Iterable[str]], sp.Expr]) -> dict[str, Root]:
    roots: dict[str, Root] = {}
    for name, root in spec.roots.items():
        equation = read(f"roots.{name}.equation", root.equation, [*spec.parameters, *roots, name])
        if name not in names_in(equation):
            raise InputError(f"roots.{name}.equation: it must contain {name}.")
        roots[name] = Root(name, equation, root.between)
    return roots


def _check_names(spec: Spec) -> None:
    if not 1 <= len(spec.states) <= limits.STATES:
        raise InputError(
            f"a problem needs from 1 to {limits.STATES} [states.NAME] tables. `bioecon new` "
            "shows one."
        )
    limits.count("the number of controls", len(spec.controls), limits.CONTROLS, least=0)
    seen: dict[str, str] = {}
    for kind in ("parameters", "roots", "series", "definitions", "states", "controls"):
        for name in getattr(spec, kind):
            if not is_name(name):
                raise InputError(
                    f"{kind}: {quote(name)} is not a name. Use letters, digits and underscores."
                )
            if name in TIME or (kind in ("states", "controls") and name in _COLUMN_NAMES):
                raise InputError(f"{kind}.{name}: bioecon uses this name itself. Choose another.")
            if name in seen:
                raise InputError(
                    f"{kind}.{name}: the name is already in [{seen[name]}]. Rename one."
                )
            seen[name] = kind
    measured = [
        *spec.states,
        *spec.controls,
        *spec.definitions,
        *spec._indexing.families,
        "abundance",
        "harvest",
        "payoff",
    ]
    for name in spec.units.keys() - {*measured}:
        raise InputError(f"units: {unknown('name', name, measured)}")
    for name, (low, high) in spec.ranges.items():
        if name not in spec.parameters:
            raise InputError(f"ranges: {unknown('parameter', name, spec.parameters)}")
        if not low < high:
            raise InputError(f"ranges.{name}: write it as [low, high].")
