"""What the name of a column, or the label of a row, says about what it holds."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR_WORDS = _set("year years yr season ano annee jahr ar aar anno time date timec")
STOCK_NAMES = _set("stock stockid stock_id stock_name species population")
CATCH_WORDS = _set(
    "catch catches ct obsc landings landed harvest harvests yield kill kills removals captura "
    "capturas capture captures fang fangst"
)
INDEX_WORDS = _set("index indices cpue lpue bt obsi survey abundance estimate biomass")
ERROR_WORDS = _set("cv se sd stderr")
MONTH_NAMES = _set(
    "jan feb mar apr may jun jul aug sep sept oct nov dec january february march april june july "
    "august september october november december q1 q2 q3 q4"
)
# Quantities that are neither a catch nor a survey, and must never be added to one.
OTHER_WORDS = _set(
    "effort price prices per cumulative accumulated dollars usd eur revenue tac quota advice "
    "advised sopcof tonsland"
)
LIMIT_WORDS = _set(
    "low lo lower lwr high hi upper upr min max minimum maximum lcl ucl lci uci ll ul lb ub l u"
)
_INTERVAL_WORDS = _set("ci cl conf confidence limit bound interval q p pct percentile quantile")
_CODES = _set(
    "month months mon mo quarter qtr seas week day fleet flt gear area zone region stratum station "
    "source sex code id key type flag status unit units subarea division country fishreg"
)
_OTHER_MEASURES = _set(
    "n records samples hauls tows sets stations trips vessels var variance f fbar fmort mortality "
    "pressure recruitment recruits age length weight depth temp temperature sst lat lon latitude "
    "longitude discards tac"
)
_FILLERS = _set(
    "no nr num number numbers of size sample mean avg fishing code id fao ices nafo major"
)
_UNITS = _set(
    "t mt kt kg g lb lbs ton tons tonne tonnes metric thousand thousands million millions 000 1000 "
    "number numbers no unit units h hr hour hours day days per usd in of"
)
# Headings of a column whose labels name quantities, and of one whose labels name who or where.
UNIT_NAMES = _set("unit units measure variable indicator metric element quantity")
_MEMBER_NAMES = _set(
    "country countries nation flag state geo iso iso2 iso3 party fleet flt gear metier vessel area "
    "subarea division zone region fishreg port stratum station sector species stock"
)
_REMARK_NAMES = _set("status symbol note notes footnote comment comments remark remarks")
LONGEST_CODE = 3  # letters
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|totale|totalnum|sum|summe|somme|gesamt|mean|average|all|combined)\b"
    r"(?!.*\b(other|allowable))|.*\b(sub)?total\)?$",
    re.I,
)


def key(name: str) -> str:
    """A name with its case, accents and punctuation set aside: "Catch (t)" is catch_t."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


class Label(str):
    """A label whose `meaning` is not all the words in it: among countries, SE is no error."""

    meaning: frozenset[str] = frozenset()


def label_of(text: str, meaning: Iterable[str] = ()) -> Label:
    label = Label(text)
    label.meaning = frozenset(meaning)
    return label


def words(name: str) -> set[str]:
    """Those that say what it holds."""
    if isinstance(name, Label):
        return set(name.meaning)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    return {*key(spaced).split("_"), *key(name).split("_")}


def interpreted(heading: str, labels: Sequence[str], may_be_codes: bool = True) -> list[str]:
    """The labels of one column. If they name countries, fleets or areas, short words are codes.

    Under a heading that does not tell, they `may_be_codes` unless one of them is named for a catch.
    """
    distinct = {*labels}
    if words(heading) & UNIT_NAMES:
        return list(labels)
    if not words(heading) & _MEMBER_NAMES:
        names_a_catch = any(_long_words(label) & CATCH_WORDS for label in distinct)
        if names_a_catch or distinct & {"C", "ct"} or not may_be_codes:
            return list(labels)
    found = {label: label_of(label, _long_words(label)) for label in distinct}
    return [found[label] for label in labels]


def _long_words(label: str) -> set[str]:
    return {word for word in words(label) if len(word) > LONGEST_CODE or word == "tac"}


def are_members(headings: Sequence[str], of_catches: bool) -> bool:
    """Whether they are codes of countries or areas, like DK, NO and SE, beside any total.

    Some must mean nothing else. Beside surveys a code like SE is more often an error.
    """
    codes = [name for name in headings if not (is_total(name) or key(name) in ("other", "others"))]
    if of_catches and len(codes) > 1 and all(re.fullmatch(r"\d+[.\w]*", code) for code in codes):
        return not all(map(is_age, codes))
    known = CATCH_WORDS | INDEX_WORDS | ERROR_WORDS | OTHER_WORDS | _OTHER_MEASURES | _CODES
    unknown = sum(key(code) not in known for code in codes)
    if len(codes) > 1 and all(re.fullmatch("[A-Z]{2}", code) for code in codes):
        return unknown >= (1 if of_catches else 2)
    return of_catches and unknown > 1 and all(re.fullmatch("[A-Z]{2,3}", code) for code in codes)


def is_age(heading: str) -> bool:
    """Like 3, age 3 or 3+, or a plus group with no number."""
    pattern = r"(?i)(age[ _.]?|a|x)?\d\d?(\+|plus)?|\+ ?gp|plus[ _]?(gp|group)?"
    return re.fullmatch(pattern, heading) is not None


def is_remark(heading: str, labels: Iterable[str]) -> bool:
    """Whether a column comments on each number, as a flag like F for an estimate does."""
    return bool(words(heading) & _REMARK_NAMES) or (
        bool(words(heading) & {"flag", "s"}) and all(len(label) < 2 for label in labels)
    )


def is_whole_total(label: str) -> bool:
    """Whether it claims to be the sum of all the other rows, and not of some or their mean."""
    return re.fullmatch(r"(?i)(grand )?(total|totals|totale|totalnum|sum)", label) is not None


def is_error_column(name: str) -> bool:
    return bool(words(name) & ERROR_WORDS)


def _is_only(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether `name` says nothing else: `Fleet no.` does, and `Fleet 3 north` does not."""
    said = set(key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).split("_"))
    return bool(said & vocabulary & words(name)) and said <= vocabulary | _FILLERS


def is_code(name: str) -> bool:
    """Whether the column numbers months, fleets, areas and the like."""
    return _is_only(name, _CODES) or key(name).endswith(("_id", "_code"))


def is_other_measure(name: str) -> bool:
    return _is_only(name, _OTHER_MEASURES)


def is_unit(text: str) -> bool:
    return _is_only(text, _UNITS) or (text.startswith(("(", "[")) and text.endswith((")", "]")))


def is_total(label: object) -> bool:
    return isinstance(label, str) and _TOTAL.match(label) is not None


def is_limit(name: str, others: Iterable[str]) -> bool:
    """Whether the column is an end of an interval: `lower`, or `Low_SSB` beside `SSB`."""

    def stem(text: str) -> set[str]:
        parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)
        return {part.casefold() for part in parts}

    said = stem(name)
    marks = said & (LIMIT_WORDS | _INTERVAL_WORDS)
    level = re.search(r"(?<![\d.])(0?2[._]?5|97[._]?5|0?5|10|80|90|95)(?![\d.])", name) is not None
    if said <= marks:  # single letters, and LL for longline, need a level beside them
        return level if all(len(word) == 1 or word == "ll" for word in marks) else True
    ends = marks - _INTERVAL_WORDS - {"ll"} or (level and marks) or said & {"ci"}
    paired = "ll" in said and any(stem(other) == said - {"ll"} | {"ul"} for other in others)
    return bool(ends or paired) and any(
        stem(other) >= said - marks and not stem(other) & (marks | LIMIT_WORDS - {"ll"})
        for other in others
    )
