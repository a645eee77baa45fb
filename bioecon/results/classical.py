"""The result of `classical`: estimates of the stock before exploitation that need no model."""

import numpy as np

from bioecon.errors import joined
from bioecon.history.classical import Classical
from bioecon.results.result import Answer, Result
from bioecon.results.wording import rounded

_METHOD_NAMES = {
    "mitchell": "Mitchell's method",
    "catch-over-r": "catch over r",
    "leslie-delury": "the Leslie-DeLury method",
}


def classical_result(classical: Classical) -> Result:
    """Return the classical estimates as a result, with a row for each method."""
    table = classical.table
    estimates = dict(zip(table["method"], table["estimate"]))
    sizes = [
        f"{rounded(size)} by {_METHOD_NAMES[method]}"
        for method, size in estimates.items()
        if not np.isnan(size)
    ]
    notes: list[str] = []
    if sizes:
        notes.append(Answer(f"The initial stock is {joined(sizes)}."))
    if "mitchell" in estimates:
        residual = classical.residual
        notes.append(
            f"Mitchell's estimate adds a residual stock of {residual:,g} to the peak kill."
        )
    notes += [f"`{name}` is not used by these methods." for name in classical.unused]
    if "leslie-delury" in estimates:
        if np.isnan(estimates["leslie-delury"]):
            notes.append("Catch per unit effort does not fall, so Leslie-DeLury gives no estimate.")
        else:
            notes.append("Leslie-DeLury assumes no recruitment. Its limits are a 95% interval.")
    title = "Classical estimates of the initial stock"
    return Result(title=title, _table=table, notes=tuple(notes))
