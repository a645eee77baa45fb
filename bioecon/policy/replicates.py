"""The replicates of a projection: how many there are, their risks, and how workers share them.

`scenarios`, `quota`, `kobe` and `tune` all set theirs up here.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from bioecon import limits
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.shocks import (
    BLOCK,
    Risk,
    certain,
    read_risk,
)
from bioecon.workers import blocks_of, spread

BLOCKS_PER_TASK = 16  # that a worker is given at a time
SAVED_REPLICATES = 1000  # the least default for a saved fit that has draws

T = TypeVar("T")


@dataclass(frozen=True)
class Replicates:
    """A number of random runs and their seed. A `count` of 0 is one run with nothing uncertain."""

    count: int
    seed: int

    @property
    def runs(self) -> int:
        """The number of runs that are made, which is at least one."""
        return max(self.count, 1)

    def risk(self, model: Model) -> Risk:
        """Return the uncertainty that each run of the model faces."""
        return read_risk(model) if self.count else certain(model)

    def share(self, task: Callable[..., T], *arguments: Any, is_slow: bool = False) -> Iterable[T]:
        """Call `task(*arguments, seed, blocks)` on the workers, and give the results in order.

        Each call gets some blocks of replicates, as pairs of a position and a size. If the task
        `is_slow`, each gets only one.
        """
        blocks = blocks_of(self.runs, BLOCK)
        per_task = 1 if is_slow else BLOCKS_PER_TASK
        firsts = range(0, len(blocks), per_task)
        tasks = [(*arguments, self.seed, blocks[first : first + per_task]) for first in firsts]
        return spread(task, tasks, "Replicates")


def replicate_count(model: Model, asked: int | None, usual: int = 0) -> int:
    """Return as many replicates as were `asked` for, or else as the problem states.

    If neither gives a number, a model with anything uncertain gets the `usual` one, and a saved fit
    gets at least SAVED_REPLICATES.
    """
    count = model.spec.risk.replicates if asked is None else asked
    if count is None:
        count = usual if usual and read_risk(model).exists else 0
        if model.saved_draws() is not None:
            count = max(count, SAVED_REPLICATES)
    return limits.count("`replicates`", count, limits.REPLICATES, least=0)


def replicates_for(model: Model, asked: int | None, seed: int, usual: int = 0) -> Replicates:
    """Return the replicates of `replicate_count`, or raise InputError if they would all agree."""
    count = replicate_count(model, asked, usual)
    if count and not read_risk(model).exists:
        raise InputError(
            f"{model.name}: nothing is uncertain, so replicates would all agree. Add a [risk] "
            "section, or drop `replicates`."
        )
    return Replicates(count, limits.seed(seed))
