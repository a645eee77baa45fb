"""The outlook that goes with an assessment: its Kobe II matrix, projected from its draws."""

from dataclasses import replace

from bioecon import defaults
from bioecon.errors import InputError
from bioecon.history.bayes.assessment import Assessed
from bioecon.policy.kobe import kobe_matrix


def with_kobe_matrix(assessed: Assessed) -> Assessed:
    """Return the assessment with the Kobe II matrix among its details, if its stock has an MSY."""
    if "kobe" not in assessed.details:
        return assessed
    saved = assessed.estimates().as_model(assessed.posterior.model.name)
    try:
        matrix = kobe_matrix(saved, None, defaults.KOBE_HORIZON, None, assessed.seed)
    except InputError:  # a few draws may have an MSY where their middle has none
        return assessed
    return replace(assessed, details={**assessed.details, "kobe_matrix": matrix.table})
