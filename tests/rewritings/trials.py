"""Solving a seed's problem once, and comparing each of its rewritings with it."""

from functools import cache
from random import Random

from rewritings.answers import answer, dimension
from rewritings.comparison import Comparison
from rewritings.rewrite import Rewritten, rewrite
from rewritings.sources import source_of

# The shares that are run of the comparisons that take seconds each.
SLOW_POLICIES = 0.05  # with two states, or in continuous time
SLOW_STEADY_STATES = 0.3  # with several states or lags


class Trial:
    def __init__(self, seed, source=None):
        self.seed = seed
        self.source = source or source_of(seed)
        as_written = Rewritten(self.source.document)
        self.original = cache(lambda command: answer(self.source, as_written, command))

    def rewritten(self, name):
        return rewrite(self.source, name, self.seed)

    def commands(self, name, rewritten):
        """Those that must agree, less some of the slow ones, which are drawn by the seed."""
        shares = {"policy": self.policy_share(rewritten)}
        if dimension(self.source, self.source.document) > 1:
            shares["steady_state"] = SLOW_STEADY_STATES
        chosen = []
        for command in rewritten.commands:
            if Random(f"{self.seed} {name} {command}").random() < shares.get(command, 1):
                chosen.append(command)
        return chosen

    def policy_share(self, rewritten):
        """The chance that policies are compared, which falls with their cost."""
        states = dimension(self.source, rewritten.document)
        if not self.source.is_continuous:
            return {1: 1, 2: SLOW_POLICIES}.get(states, 0)
        # A finite horizon in continuous time has hundreds of steps, and can take minutes.
        is_finite = self.source.document["economics"].get("horizon", "inf") != "inf"
        if is_finite or states > 1:
            return 0
        return SLOW_POLICIES

    def findings(self, rewritten, command):
        other = answer(self.source, rewritten, command)
        return Comparison(self.source, rewritten, self.original(command), other).findings(command)
