"""A problem with sets as the same problem written out, with a plain name for every member."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bioecon import limits
from bioecon.errors import InputError, located, quote, unknown
from bioecon.model.expression import is_name
from bioecon.model.indexing import Indexing, bound, split_key
from bioecon.model.lists import to_float
from bioecon.model.schema import Spec
from bioecon.model.variables import TIME
from bioecon.tables.arrays import read_array
from bioecon.tables.layout import Layout

_FAMILIES = ("parameters", "definitions", "states", "controls")
_BY_MEMBER = ("initial", "next", "rate", "min", "max", "share", "previous", "process_sd")


def flatten(written: Spec) -> Spec:
    indexing = _indexing(written)
    update = {kind: _section(kind, getattr(written, kind), indexing) for kind in _FAMILIES}
    with located("ranges"):
        flat = written.model_copy(update=update | {"ranges": indexing.spread(written.ranges)})
    flat._indexing = indexing
    flat._written = written
    return flat


def as_written(spec: Spec, values: Mapping[str, float]) -> Spec:
    """With the families of a flat `spec` whole again, and these values of the parameters."""
    indexing = spec._indexing
    parameters = dict[str, Any](values)
    for family, sets in indexing.families.items():
        if (names := [*indexing.members(family)])[0] in values:
            shape = [len(indexing.sets[name]) for name in sets]
            array = np.reshape([parameters.pop(name) for name in names], shape)
            parameters[f"{family}[{', '.join(sets)}]"] = array.tolist()
    own = {kind: getattr(spec._written, kind) for kind in (*_FAMILIES[1:], "ranges", "series")}
    return spec.model_copy(update=own | {"parameters": parameters})


def _indexing(written: Spec) -> Indexing:
    sets: dict[str, tuple[str, ...]] = {}
    families: dict[str, tuple[str, ...]] = {}
    sizes: dict[str, int] = {}
    for name, stated in written.sets.items():
        with located(f"sets.{name}"):
            if not is_name(name) or name in TIME:
                raise InputError("this cannot name a set. Use a letter or a word, like a or patch.")
            same = sets.get(stated) if isinstance(stated, str) else None
            sets[name] = same or _members(stated, written.parameters, sizes)
    keys = [(kind, key) for kind in _FAMILIES for key in getattr(written, kind)]
    for kind, key in keys:
        name, indices = split_key(key)
        if name in sets:
            raise InputError(f"{kind}.{key}: the name is already in [sets]. Rename one.")
        if indices and {*indices} <= sets.keys():
            if len(indices) > 2 or len({*indices}) < len(indices):
                raise InputError(
                    f"{kind}.{key}: use one set, or two different ones. For a square matrix, give "
                    f'the set a second name, like j = "{indices[0]}".'
                )
            if name in families or (kind, name) in keys or any(key == name for _, key in keys):
                raise InputError(f"{kind}.{key}: the name {name} is used twice. Rename one.")
            families[name] = tuple(indices)
    for kind, key in keys:
        if (parts := split_key(key))[1] and parts[0] not in families:
            index = next(index for index in parts[1] if index not in sets)
            raise InputError(f"{kind}.{key}: {unknown('set', index, sets)} List it under [sets].")
    count = sum(math.prod(len(sets[name]) for name in over) for over in families.values())
    limits.count("the number of indexed names", count, limits.MEMBERS, least=0)
    return Indexing(sets, families, sizes)


def _members(
    stated: str | Sequence[str], parameters: Mapping[str, Any], sizes: dict[str, int]
) -> tuple[str, ...]:
    if not isinstance(stated, str):
        numbered = all(member.isdecimal() for member in stated)
        if (
            not stated
            or len({*stated}) < len(stated)
            or not (numbered or all(map(is_name, stated)))
        ):
            raise InputError("give different names, of letters and digits, or whole numbers.")
        return tuple(stated)
    if len(ends := [end.strip() for end in stated.split(":")]) != 2:
        raise InputError(
            f'{quote(stated)} is not a set. Write it like "1:12" or ["north", "south"].'
        )
    numbers = []
    for end in ends:
        named = isinstance(parameters.get(end), float)
        value = parameters[end] if named else to_float(end)
        numbers.append(limits.count(f"the end {end}", value, limits.MEMBERS, least=0))
        sizes |= {end: numbers[-1]} if named else {}
    if numbers[0] > numbers[1]:
        raise InputError(f"{quote(stated)} is empty. Put the lower end first.")
    return tuple(map(str, range(numbers[0], numbers[1] + 1)))


def _section(kind: str, entries: Mapping[str, Any], indexing: Indexing) -> dict[str, Any]:
    """In the file's order. A key like N[2] overrides what the whole family says of that member."""
    found: dict[str, Any] = {}
    is_whole = {
        key: indexing.families.get(split_key(key)[0]) == (*split_key(key)[1],) for key in entries
    }
    owners = {n: key for key in entries if is_whole[key] for n, _ in indexing.meant_by(key)}
    for key in sorted(entries, key=lambda key: not is_whole[key] and (key in owners or "[" in key)):
        with located(f"{kind}.{key}"):
            entry = entries[key]
            meant = [*indexing.meant_by(key)]
            sets = {
                index: indexing.sets[index] for index in split_key(key)[1] if index in indexing.sets
            }
            if kind == "parameters" and isinstance(entry, dict) and "file" in entry:
                entry = _from_file(entry, split_key(key)[0], sets)
            for name, at in meant:
                if is_whole[key] and owners[name] != key:
                    raise InputError(f"{name} is also a member of {owners[name]}. Rename one.")
                if kind == "parameters":
                    found[name] = _pick(entry, sets, at, "a number")
                elif kind == "definitions":
                    found[name] = _text(entry, sets, at, key)
                else:
                    found[name] = _variable(entry, found.get(name), sets, at, key)
    return found


def _from_file(entry: dict[str, Any], name: str, sets: Mapping[str, Sequence[str]]) -> list[Any]:
    if not sets:
        raise InputError(f'only an indexed parameter, like "{name}[a]", is read from a file.')
    layout = Layout(sheet=entry.get("sheet"), decimal=entry.get("decimal"))
    return read_array(entry["file"], layout, name, entry.get("column"), sets).tolist()


def _variable(
    entry: Any, earlier: Any, sets: Mapping[str, Sequence[str]], at: Mapping[str, str], key: str
) -> Any:
    update = {}
    for name in entry.model_fields_set:
        value = getattr(entry, name)
        with located(name):
            update[name] = (
                _text(value, sets, at, key) if name in _BY_MEMBER and value is not None else value
            )
    return (earlier or entry).model_copy(update=update)


def _text(entry: Any, sets: Mapping[str, Sequence[str]], at: Mapping[str, str], key: str) -> str:
    text = _pick(entry, sets, at, "a number, or an expression in quotes")
    return bound(text, at, key) if at else text


def _pick(entry: Any, sets: Mapping[str, Sequence[str]], at: Mapping[str, str], what: str) -> Any:
    """One member's part of an entry: the same for all, a list, or a table by member."""
    for name, members in sets.items():
        if isinstance(entry, list):
            if len(entry) != len(members):
                raise InputError(
                    f"the list has {len(entry)} entries, but {name} has {len(members)} members. "
                    "Give one for each."
                )
            entry = entry[members.index(at[name])]
        elif isinstance(entry, dict):
            for stray in entry.keys() - {*members, "else"}:
                raise unknown(f"member of {name}", stray, [*members, "else"])
            if at[name] not in entry and "else" not in entry:
                raise InputError(f"there is nothing for {name} = {at[name]}. Add it, or an `else`.")
            entry = entry.get(at[name], entry.get("else"))
    if isinstance(entry, list | dict):
        raise InputError(
            f'expected {what}. A list or a table needs an index in the key, like "w[a]".'
        )
    return entry
