"""Reading and editing the expressions of a problem document, as text."""

import re

EXPRESSION_KEYS = ("initial", "next", "rate", "min", "max", "share", "previous")
ECONOMIC_KEYS = ("payoff", "cost", "scrap", "constraints")

# A name, and the index or lag that may follow it. The e of 1e-5 is no name.
REFERENCE = re.compile(r"(?<![\w.])([A-Za-z_]\w*)(\[[^\]]*\])?")


def family(key):
    """The name without its index: N for N[a]."""
    return key.partition("[")[0]


def names_in(text):
    return {match[1] for match in REFERENCE.finditer(str(text))}


def substitute(text, templates):
    """Replace names by their templates, in which {} stands for the name with its index or lag."""
    return REFERENCE.sub(lambda match: templates.get(match[1], "{}").format(match[0]), text)


def arguments(text, function):
    """The arguments, if the whole text is one call of `function`; otherwise the text alone."""
    text = str(text)
    if not text.startswith(f"{function}("):
        return [text]
    inside = text[len(function) + 1 : -1]
    found = [""]
    depth = 0
    for character in inside:
        depth += character in "(["
        depth -= character in ")]"
        if depth < 0:
            return [text]
        if character == "," and depth == 0:
            found.append("")
        else:
            found[-1] += character
    return [argument.strip() for argument in found]


def call(function, parts):
    """The inverse of `arguments`."""
    if len(parts) == 1:
        return parts[0]
    return f"{function}({', '.join(parts)})"


def terms(text):
    """The outermost terms of a sum, each with its sign. Only signs between spaces count."""
    found = ["+"]
    depth = 0
    for word in text.split():
        if word in ("+", "-") and depth == 0:
            found.append(word)
        else:
            found[-1] += f" {word}"
        depth += word.count("(") + word.count("[") - word.count(")") - word.count("]")
    return found


def each(value, change):
    """Change an expression, or each of a list or table of them."""
    if isinstance(value, dict):
        return {member: change(str(text)) for member, text in value.items()}
    if isinstance(value, list):
        return [change(str(text)) for text in value]
    return change(str(value))


def variables(document):
    """The table of each state and control, by its key."""
    return document["states"] | document["controls"]


def motion_key(document):
    first = next(iter(document["states"].values()))
    return "rate" if "rate" in first else "next"


def objective_key(document):
    return "cost" if "cost" in document["economics"] else "payoff"


def places(document):
    """The table and key of every expression in the document."""
    definitions = document.get("definitions", {})
    candidates = [(definitions, name) for name in definitions]
    candidates += [(document, "abundance"), (document, "harvest")]
    candidates += [(document["economics"], key) for key in ECONOMIC_KEYS]
    for table in variables(document).values():
        candidates += [(table, key) for key in EXPRESSION_KEYS]
    return [
        (table, key) for table, key in candidates if isinstance(table.get(key), str | list | dict)
    ]


def edit(document, change):
    """Change every expression in the document, in place."""
    for table, key in places(document):
        table[key] = each(table[key], change)


def whole_text(document):
    return " ".join(str(table[key]) for table, key in places(document))
