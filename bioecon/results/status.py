"""The sentences on a stock's status that the results of `fit` and `assess` share."""

from bioecon.history.derived import HighStock
from bioecon.model.model import Model


def msy_subject(model: Model, year: float) -> str:
    """Return "MSY" as the subject of a sentence, with the `year` if MSY changes over time."""
    if model.equations.has_changing_productivity:
        return f"With the productivity of {year:g}, MSY"
    return "MSY"


def initial_depletion_warning(model: Model, peak: HighStock) -> str:
    """Return the warning that a stock far above its unfished size may have started depleted."""
    if "depletion" in model.parameters:
        names = ",".join([*peak.estimated, "depletion"])
        fix = f'estimate its depletion too, with `estimate="{names}"`'
    else:
        fix = "give its initial size a parameter of its own, and estimate that"
    return (
        f"around {peak.year:g} the stock is {peak.multiple:.1f} times its unfished size. It is "
        f"assumed to be unfished in {model.start}. If it was already fished, {fix}."
    )
