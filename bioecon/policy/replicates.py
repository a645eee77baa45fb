"""The replicates of a projection: how many there are, their risks, and how workers share them.

`scenarios`, `quota`, `kobe` and `tune` all set theirs up here.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from bioecon import limits
from bioecon.model.model import Model
from bioecon.model.shocks import (
    Risk,
    blocks,
    certain,
    need_uncertainty,
    read_risk,
    replicate_count,
)
from bioecon.workers import spread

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
        tasks = [(*arguments, self.seed, its_blocks) for its_blocks in blocks(self.runs, is_slow)]
        return spread(task, tasks, "Replicates")


def replicates_for(model: Model, asked: int | None, seed: int, usual: int = 0) -> Replicates:
    """Return as many replicates as were `asked` for, or else as the problem states.

    If neither gives a number, a model with anything uncertain gets the `usual` one.
    """
    is_uncertain = bool(usual) and read_risk(model).exists
    count = replicate_count(model, asked, usual if is_uncertain else 0)
    need_uncertainty(model, count)
    return Replicates(count, limits.seed(seed))
