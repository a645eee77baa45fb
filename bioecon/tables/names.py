"""What the heading of a column, or the label of a row, says about what it holds.

A name is compared with the vocabularies below either whole, by its `key`, or by its `words`.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR_WORDS = _vocabulary("year years yr season ano annee jahr ar aar anno time date timec")
STOCK_NAMES = _vocabulary("stock stockid stock_id stock_name species population")
CATCH_WORDS = _vocabulary(
    "catch catches ct obsc landings landed harvest harvests yield kill kills removals captura "
    "capturas capture captures fang fangst"
)
INDEX_WORDS = _vocabulary("index indices cpue lpue bt obsi survey abundance estimate biomass")
ERROR_WORDS = _vocabulary("cv se sd stderr")
MONTH_NAMES = _vocabulary(
    "jan feb mar apr may jun jul aug sep sept oct nov dec january february march april june july "
    "august september october november december q1 q2 q3 q4"
)
# Quantities that are neither a catch nor a survey, and must never be added to one.
OTHER_WORDS = _vocabulary(
    "effort price prices per cumulative accumulated dollars usd eur revenue tac quota advice "
    "advised sopcof tonsland"
)
# Words for one end of an interval, and for the interval itself.
_LIMIT_WORDS = _vocabulary(
    "low lo lower lwr high hi upper upr min max minimum maximum lcl ucl lci uci ll ul lb ub l u"
)
_INTERVAL_WORDS = _vocabulary(
    "ci cl conf confidence limit bound interval q p pct percentile quantile"
)
# Headings under which numbers are codes, and not amounts.
_CODE_WORDS = _vocabulary(
    "month months mon mo quarter qtr seas week day fleet flt gear area zone region stratum station "
    "source sex code id key type flag status unit units subarea division country fishreg"
)
# Sample sizes and other measures that often stand beside a survey, and are not one.
_OTHER_MEASURES = _vocabulary(
    "n records samples hauls tows sets stations trips vessels var variance f fbar fmort mortality "
    "pressure recruitment recruits age length weight depth temp temperature sst lat lon latitude "
    "longitude discards tac"
)
# Words that do not change what a heading means, like the "no." of "Fleet no.".
_FILLERS = _vocabulary(
    "no nr num number numbers of size sample mean avg fishing code id fao ices nafo major"
)
_UNIT_WORDS = _vocabulary(
    "t mt kt kg g lb lbs ton tons tonne tonnes metric thousand thousands million millions 000 1000 "
    "number numbers no unit units h hr hour hours day days per usd in of"
)
# Headings of a column whose labels name units or quantities.
QUANTITY_HEADINGS = _vocabulary("unit units measure variable indicator metric element quantity")
# Headings of a column whose labels name members: who took a catch, where, or from which stock.
_MEMBER_HEADINGS = _vocabulary(
    "country countries nation flag state geo iso iso2 iso3 party fleet flt gear metier vessel area "
    "subarea division zone region fishreg port stratum station sector species stock"
)
_REMARK_HEADINGS = _vocabulary("status symbol note notes footnote comment comments remark remarks")
_LONGEST_CODE = 3  # letters in the code of a country, a fleet or an area
# A label that begins with a word for a total or a mean, or ends with "total". It does not match
# "All other gears" or "Total allowable catch".
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|totale|totalnum|sum|summe|somme|gesamt|mean|average|all|combined)\b"
    r"(?!.*\b(other|allowable))|.*\b(sub)?total\)?$",
    re.I,
)
# The usual percentiles and levels of confidence: 2.5, 97.5, 5, 10, 80, 90 and 95.
_LEVEL = re.compile(r"(?<![\d.])(0?2[._]?5|97[._]?5|0?5|10|80|90|95)(?![\d.])")


def key(name: str) -> str:
    """Return `name` with its case, accents and punctuation set aside: "Catch (t)" is catch_t."""
    decomposed = unicodedata.normalize("NFKD", name)
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[^\W_]+", unaccented.casefold()))


class Label(str):
    """A name of which only some words, its `meaning`, count as words. The rest are codes.

    Among countries, SE is Sweden and not a standard error, so its meaning is empty.
    """

    meaning: frozenset[str] = frozenset()


def label_of(text: str, meaning: Iterable[str] = ()) -> Label:
    label = Label(text)
    label.meaning = frozenset(meaning)
    return label


def words(name: str) -> set[str]:
    """Return the words of `name` in lower case, or only the meaning of a `Label`.

    A word like TotalCatch or index1 is given both whole and in its parts.
    """
    if isinstance(name, Label):
        return set(name.meaning)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    return {*key(spaced).split("_"), *key(name).split("_")}


def interpret_labels(heading: str, labels: Sequence[str], may_be_codes: bool = True) -> list[str]:
    """Return the labels of one column, each as a `Label` if their short words are codes.

    They are codes under a heading for countries, fleets or areas, and not under one for units or
    quantities. Under a heading that does not tell, they are codes if they `may_be_codes` and none
    of them is named for a catch.
    """
    distinct = set(labels)
    if words(heading) & QUANTITY_HEADINGS:
        return list(labels)
    if not words(heading) & _MEMBER_HEADINGS:
        names_a_catch = any(_long_words(label) & CATCH_WORDS for label in distinct)
        if names_a_catch or distinct & {"C", "ct"} or not may_be_codes:
            return list(labels)
    as_codes = {label: label_of(label, _long_words(label)) for label in distinct}
    return [as_codes[label] for label in labels]


def _long_words(label: str) -> set[str]:
    """Return the words of `label` that cannot be codes: the long ones, and TAC."""
    return {word for word in words(label) if len(word) > _LONGEST_CODE or word == "tac"}


def are_member_codes(headings: Sequence[str], of_catches: bool) -> bool:
    """Return whether the headings are codes of countries or areas, like DK, NO and SE.

    A total, and a column for "others", may stand beside them. Some of the codes must mean nothing
    else. In a table of surveys more is asked, since there a code like SE is more often an error.
    """
    codes = [name for name in headings if not (is_total(name) or key(name) in ("other", "others"))]
    if len(codes) < 2:
        return False
    if of_catches and all(re.fullmatch(r"\d+[.\w]*", code) for code in codes):  # like 27.4 or 3NO
        return not all(map(is_age, codes))
    meaningful = (
        CATCH_WORDS | INDEX_WORDS | ERROR_WORDS | OTHER_WORDS | _OTHER_MEASURES | _CODE_WORDS
    )
    only_codes = [code for code in codes if key(code) not in meaningful]
    if all(re.fullmatch("[A-Z]{2}", code) for code in codes):
        needed = 1 if of_catches else 2
        return len(only_codes) >= needed
    are_capitals = all(re.fullmatch("[A-Z]{2,3}", code) for code in codes)
    return of_catches and are_capitals and len(only_codes) > 1


def is_age(heading: str) -> bool:
    """Return whether the heading is like 3, age 3 or 3+, or is a plus group with no number."""
    pattern = r"(?i)(age[ _.]?|a|x)?\d\d?(\+|plus)?|\+ ?gp|plus[ _]?(gp|group)?"
    return re.fullmatch(pattern, heading) is not None


def is_remark(heading: str, labels: Iterable[str]) -> bool:
    """Return whether a column comments on each number, as a flag like F for an estimate does.

    A column headed "flag" or "S" does so only if no label is over one letter long, since a flag
    may also be a vessel's country.
    """
    if words(heading) & _REMARK_HEADINGS:
        return True
    return bool(words(heading) & {"flag", "s"}) and all(len(label) < 2 for label in labels)


def is_total(label: object) -> bool:
    """Return whether `label` is text that names a total, a subtotal or a mean."""
    return isinstance(label, str) and _TOTAL.match(label) is not None


def is_whole_total(label: str) -> bool:
    """Return whether `label` claims the sum of all the other rows, not of some or their mean."""
    return re.fullmatch(r"(?i)(grand )?(total|totals|totale|totalnum|sum)", label) is not None


def is_error_column(name: str) -> bool:
    """Return whether the column is named for a CV, a standard error or a standard deviation."""
    return bool(words(name) & ERROR_WORDS)


def _says_only(name: str, vocabulary: frozenset[str]) -> bool:
    """Return whether `name` has a word of the `vocabulary`, and otherwise only fillers.

    "Fleet no." says only fleet, and "Fleet 3 north" says more. The codes in a `Label` say nothing.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    parts = set(key(spaced).split("_"))
    return bool(parts & vocabulary & words(name)) and parts <= vocabulary | _FILLERS


def is_code(name: str) -> bool:
    """Return whether the column numbers months, fleets, areas and the like."""
    return _says_only(name, _CODE_WORDS) or key(name).endswith(("_id", "_code"))


def is_other_measure(name: str) -> bool:
    """Return whether the column is named for a sample size, or a measure like F or depth."""
    return _says_only(name, _OTHER_MEASURES)


def is_unit(text: str) -> bool:
    """Return whether `text` is a unit like "1000 tonnes", or is anything in brackets."""
    is_bracketed = text.startswith(("(", "[")) and text.endswith((")", "]"))
    return _says_only(text, _UNIT_WORDS) or is_bracketed


def is_limit(name: str, others: Sequence[str]) -> bool:
    """Return whether the column is an end of an interval: `lower`, or `Low_SSB` beside `SSB`.

    A name that says more than that must stand beside its estimate, which is one of the columns
    `others`. LL may be a lower limit or a longline, so it needs a level like 95, or a matching UL.
    """
    name_words = _alphabetic_words(name)
    limit_words = name_words & (_LIMIT_WORDS | _INTERVAL_WORDS)
    has_level = _LEVEL.search(name) is not None
    if name_words <= limit_words:
        needs_level = all(len(word) == 1 or word == "ll" for word in limit_words)
        return has_level or not needs_level

    names_an_end = bool(limit_words - _INTERVAL_WORDS - {"ll"})
    names_a_percentile = has_level and bool(limit_words)
    as_upper_limit = (name_words - {"ll"}) | {"ul"}
    is_paired = "ll" in name_words and as_upper_limit in map(_alphabetic_words, others)
    if not (names_an_end or names_a_percentile or "ci" in name_words or is_paired):
        return False

    quantity = name_words - limit_words
    not_in_an_estimate = limit_words | (_LIMIT_WORDS - {"ll"})
    return any(
        other >= quantity and not other & not_in_an_estimate
        for other in map(_alphabetic_words, others)
    )


def _alphabetic_words(name: str) -> set[str]:
    """Return the words of `name` in lower case, without digits: LowSSB_95 has low and ssb."""
    parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return {part.casefold() for part in parts}
