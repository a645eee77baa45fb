"""The projection of a constant catch, whose size is an input of each run."""

from bioecon.model.shocks import Risk
from bioecon.model.variables import internal
from bioecon.policy.projection import Projection, project
from bioecon.policy.rules import Manager
from bioecon.policy.zones import Zones

CATCH = internal("catch")  # the total harvest that is asked for in every year


def project_constant_catch(risk: Risk, manager: Manager, horizon: int, zones: Zones) -> Projection:
    """Build the projection in which `manager` asks for `CATCH` in each of `horizon` years."""
    return project(risk, lambda year, _: manager.controls_for(year, CATCH), horizon, 0.0, zones)
