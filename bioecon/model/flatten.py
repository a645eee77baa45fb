"""This module writes out the families of a problem, with a plain name for every member.

The result is a flat `Spec`, so that no solver needs to know of sets.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bioecon import limits
from bioecon.errors import InputError, located, quote, unknown
from bioecon.model.expression import is_name
from bioecon.model.indexing import Indexing, for_member, split_key
from bioecon.model.lists import to_float
from bioecon.model.schema import Spec
from bioecon.model.variables import TIME
from bioecon.tables.arrays import read_array
from bioecon.tables.layout import Layout

_INDEXED_SECTIONS = ("parameters", "definitions", "states", "controls")  # may hold families
# The keys of a state or a control that may differ from member to member.
_MEMBER_KEYS = ("initial", "next", "rate", "min", "max", "share", "previous", "process_sd")


def flatten(written: Spec) -> Spec:
    """Return `written` with its families written out. The result remembers it, and its sets."""
    indexing = _read_indexing(written)
    update = {
        kind: _flat_section(kind, getattr(written, kind), indexing) for kind in _INDEXED_SECTIONS
    }
    with located("ranges"):
        update["ranges"] = indexing.spread(written.ranges)
    flat = written.model_copy(update=update)
    flat._indexing = indexing
    flat._written = written
    return flat


def as_written(spec: Spec, values: Mapping[str, float]) -> Spec:
    """Return a flat `spec` with its families whole again, and these values of the parameters.

    A family of parameters becomes a list, or with two sets a list of lists.
    """
    indexing = spec._indexing
    parameters: dict[str, Any] = dict(values)
    for family, sets in indexing.families.items():
        names = list(indexing.members(family))
        if names[0] in values:
            shape = [len(indexing.sets[name]) for name in sets]
            array = np.reshape([parameters.pop(name) for name in names], shape)
            parameters[f"{family}[{', '.join(sets)}]"] = array.tolist()
    restored = {
        kind: getattr(spec._written, kind)
        for kind in ("definitions", "states", "controls", "ranges", "series")
    }
    return spec.model_copy(update=restored | {"parameters": parameters})


def _read_indexing(written: Spec) -> Indexing:
    """Return the sets and the families of a problem, checked."""
    sets: dict[str, tuple[str, ...]] = {}
    sizes: dict[str, int] = {}
    for name, stated in written.sets.items():
        with located(f"sets.{name}"):
            if not is_name(name) or name in TIME:
                raise InputError("this cannot name a set. Use a letter or a word, like a or patch.")
            if not isinstance(stated, str):
                sets[name] = _listed_members(stated)
            elif stated in sets:  # a second name for an earlier set
                sets[name] = sets[stated]
            else:
                sets[name] = _range_members(stated, written.parameters, sizes)
    families = _read_families(written, sets)
    count = sum(math.prod(len(sets[name]) for name in over) for over in families.values())
    limits.count("the number of indexed names", count, limits.MEMBERS, least=0)
    return Indexing(sets, families, sizes)


def _listed_members(stated: Sequence[str]) -> tuple[str, ...]:
    """Return the members of a listed set, which must differ, and be all names or all numbers."""
    are_distinct = len(set(stated)) == len(stated)
    are_alike = all(member.isdecimal() for member in stated) or all(map(is_name, stated))
    if not (stated and are_distinct and are_alike):
        raise InputError("give different names, of letters and digits, or whole numbers.")
    return tuple(stated)


def _range_members(
    stated: str, parameters: Mapping[str, Any], sizes: dict[str, int]
) -> tuple[str, ...]:
    """Return the members of a set like "1:12" or "1:n", and add any parameter in it to `sizes`."""
    ends = [end.strip() for end in stated.split(":")]
    if len(ends) != 2:
        raise InputError(
            f'{quote(stated)} is not a set. Write it like "1:12" or ["north", "south"].'
        )
    numbers = []
    for end in ends:
        is_parameter = isinstance(parameters.get(end), float)
        value = parameters[end] if is_parameter else to_float(end)
        number = limits.count(f"the end {end}", value, limits.MEMBERS, least=0)
        numbers.append(number)
        if is_parameter:
            sizes[end] = number
    first, last = numbers
    if first > last:
        raise InputError(f"{quote(stated)} is empty. Put the lower end first.")
    return tuple(map(str, range(first, last + 1)))


def _read_families(written: Spec, sets: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
    """Return the sets of each family. A key declares a family if all of its indices are sets."""
    families: dict[str, tuple[str, ...]] = {}
    keys = [(kind, key) for kind in _INDEXED_SECTIONS for key in getattr(written, kind)]
    for kind, key in keys:
        name, indices = split_key(key)
        if name in sets:
            raise InputError(f"{kind}.{key}: the name is already in [sets]. Rename one.")
        if indices and set(indices) <= sets.keys():
            if len(indices) > 2 or len(set(indices)) < len(indices):
                raise InputError(
                    f"{kind}.{key}: use one set, or two different ones. For a square matrix, give "
                    f'the set a second name, like j = "{indices[0]}".'
                )
            if name in families or any(other == name for _, other in keys):
                raise InputError(f"{kind}.{key}: the name {name} is used twice. Rename one.")
            families[name] = tuple(indices)
    for kind, key in keys:
        name, indices = split_key(key)
        if indices and name not in families:
            index = next(index for index in indices if index not in sets)
            raise InputError(f"{kind}.{key}: {unknown('set', index, sets)} List it under [sets].")
    return families


def _flat_section(kind: str, entries: Mapping[str, Any], indexing: Indexing) -> dict[str, Any]:
    """Return the entries of the section `kind` by plain names, in the file's order.

    A key like N[2] or N_2 overrides what the whole family says of that member, so it is read last.
    """
    family_keys = set()  # those that declare a whole family
    family_key_of: dict[str, str] = {}  # for each member's plain name
    for key in entries:
        family, indices = split_key(key)
        if indexing.families.get(family) == tuple(indices):
            family_keys.add(key)
            family_key_of |= {name: key for name, _ in indexing.covered_by(key)}

    def is_override(key: str) -> bool:
        return key not in family_keys and (key in family_key_of or "[" in key)

    flat: dict[str, Any] = {}
    for key in sorted(entries, key=is_override):
        with located(f"{kind}.{key}"):
            entry = entries[key]
            covered = list(indexing.covered_by(key))
            family, indices = split_key(key)
            sets = {index: indexing.sets[index] for index in indices if index in indexing.sets}
            if kind == "parameters" and isinstance(entry, dict) and "file" in entry:
                entry = _values_from_file(entry, family, sets)
            for name, at in covered:
                if key in family_keys and family_key_of[name] != key:
                    raise InputError(
                        f"{name} is also a member of {family_key_of[name]}. Rename one."
                    )
                if kind == "parameters":
                    flat[name] = _member_entry(entry, sets, at, "a number")
                elif kind == "definitions":
                    flat[name] = _member_text(entry, sets, at, key)
                else:
                    flat[name] = _member_variable(entry, flat.get(name), sets, at, key)
    return flat


def _values_from_file(
    entry: dict[str, Any], name: str, sets: Mapping[str, Sequence[str]]
) -> list[Any]:
    """Read the vector or the matrix of an indexed parameter from the file that `entry` names."""
    if not sets:
        raise InputError(f'only an indexed parameter, like "{name}[a]", is read from a file.')
    layout = Layout(sheet=entry.get("sheet"), decimal=entry.get("decimal"))
    return read_array(entry["file"], layout, name, entry.get("column"), sets).tolist()


def _member_variable(
    entry: Any, earlier: Any, sets: Mapping[str, Sequence[str]], at: Mapping[str, str], key: str
) -> Any:
    """Return one member's state or control. The keys that `entry` gives override any `earlier`."""
    update = {}
    for name in entry.model_fields_set:
        value = getattr(entry, name)
        if name in _MEMBER_KEYS and value is not None:
            with located(name):
                value = _member_text(value, sets, at, key)
        update[name] = value
    return (earlier or entry).model_copy(update=update)


def _member_text(
    entry: Any, sets: Mapping[str, Sequence[str]], at: Mapping[str, str], key: str
) -> str:
    """Return one member's expression, marked with the values of its indices if it has any."""
    text = _member_entry(entry, sets, at, "a number, or an expression in quotes")
    return for_member(text, at, key) if at else text


def _member_entry(
    entry: Any, sets: Mapping[str, Sequence[str]], at: Mapping[str, str], expected: str
) -> Any:
    """Return the part of `entry` for the member whose indices have the values `at`.

    For each of the `sets` in turn, the entry is the same for all, a list, or a table by member.
    """
    for name, members in sets.items():
        if isinstance(entry, list):
            if len(entry) != len(members):
                raise InputError(
                    f"the list has {len(entry)} entries, but {name} has {len(members)} members. "
                    "Give one for each."
                )
            entry = entry[members.index(at[name])]
        elif isinstance(entry, dict):
            strays = entry.keys() - {*members, "else"}
            if strays:
                raise unknown(f"member of {name}", min(strays, key=str), [*members, "else"])
            if at[name] not in entry and "else" not in entry:
                raise InputError(f"there is nothing for {name} = {at[name]}. Add it, or an `else`.")
            entry = entry.get(at[name], entry.get("else"))
    if isinstance(entry, list | dict):
        raise InputError(
            f'expected {expected}. A list or a table needs an index in the key, like "w[a]".'
        )
    return entry
