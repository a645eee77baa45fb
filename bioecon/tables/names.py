"""What the name of a column, or the label of a row, says about what it holds."""

import re
import unicodedata
from collections.abc import Iterable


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
OTHER_WORDS = _set("effort price prices per cumulative accumulated dollars usd eur revenue")
LIMIT_WORDS = _set(
    "low lo lower lwr high hi upper upr min max minimum maximum lcl ucl lci uci ll ul lb ub l u"
)
_INTERVAL_WORDS = _set("ci cl conf confidence limit bound interval q p pct percentile quantile")
_CODES = _set(
    "month months mon mo quarter qtr seas week day fleet flt gear area zone region stratum station "
    "source sex code id key type flag status unit units subarea division country"
)
_OTHER_MEASURES = _set(
    "n records samples hauls tows sets stations trips vessels var variance f fbar fmort mortality "
    "pressure recruitment recruits age length weight depth temp temperature sst lat lon latitude "
    "longitude discards tac"
)
_FILLERS = _set("no nr num number numbers of size sample mean avg fishing code id")
_UNITS = _set(
    "t mt kt kg g lb lbs ton tons tonne tonnes metric thousand thousands million millions 000 1000 "
    "number numbers no unit units h hr hour hours day days per usd in of"
)
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|totale|sum|summe|somme|gesamt|mean|average|all|combined)\b"
    r"(?!.*\b(other|allowable))|.*\b(sub)?total\)?$",
    re.I,
)


def key(name: str) -> str:
    """A name with its case, accents and punctuation set aside: "Catch (t)" is catch_t."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    return {*key(spaced).split("_"), *key(name).split("_")}


def is_error_column(name: str) -> bool:
    return bool(words(name) & ERROR_WORDS)


def _is_only(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether `name` says nothing else: `Fleet no.` does, and `Fleet 3 north` does not."""
    said = set(key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).split("_"))
    return bool(said & vocabulary) and said <= vocabulary | _FILLERS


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
