"""Sentences on a stock's status that `fit` and `assess` share."""

from bioecon.history.derived import HighStock
from bioecon.model.model import Model


def msy_of(model: Model, year: float) -> str:
    """The subject of a sentence. It names the year, if MSY changes."""
    if model.equations.has_changing_productivity:
        return f"With the productivity of {year:g}, MSY"
    return "MSY"


def doubt_about_the_start(model: Model, peak: HighStock) -> str:
    """Warn that a stock which goes so far above its unfished size may have started depleted."""
    fix = "give its initial size a parameter of its own, and estimate that"
    if "depletion" in model.parameters:
        names = ",".join([*peak.estimated, "depletion"])
        fix = f'estimate its depletion too, with `estimate="{names}"`'
    return (
        f"around {peak.year:g} the stock is {peak.multiple:.1f} times its unfished size. It is "
        f"assumed to be unfished in {model.start}. If it was already fished, {fix}."
    )
