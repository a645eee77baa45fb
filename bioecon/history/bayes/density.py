"""The log posterior of a `StateSpace` and its gradient, as a function that a sampler can call.

Its coordinates are the unbounded, or raw, form of each estimated quantity, and then a z for each
year and each state with process error. The sampler sees them whitened:

    coordinates = centre + root @ point.

loops.py writes the equations, and geometry.py fits the whitening so that points are nearly N(0, I).
"""

import copy
from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np

from bioecon.compile.adjoint import Compiled
from bioecon.dynamics.replay import Replay, take_catches
from bioecon.dynamics.year import Year
from bioecon.history.bayes.loops import density_loops
from bioecon.history.bayes.memory import Buffer, Layout
from bioecon.history.bayes.statespace import StateSpace
from bioecon.history.timing import bends

MOST_MIXED = 200  # coordinates that one matrix whitens
Key = TypeVar("Key", bound=Hashable)


class Density:
    """A compiled log posterior, with the `buffer` that holds its data and its last results.

    A point has `size` coordinates, of which the first `estimated` are the estimated quantities and
    the first `mixed` are whitened. The surveys in the buffer are always those of `space`.
    """

    def __init__(self, space: StateSpace) -> None:
        """Compile the density and fill in its data. It starts with no whitening or base path."""
        self.space = space
        self.replay = Replay(space.model)
        equations = space.model.equations
        years = len(self.replay.years)
        self.estimated = len(space.priors)
        self.size = self.estimated + years * len(space.errors)
        # With several states or lags the smoother is rough, so the whitening takes in z too.
        if space.has_one_state or self.size > MOST_MIXED:
            self.mixed = self.estimated
        else:
            self.mixed = self.size

        year = Year(equations, equations.time.steps)
        take_catches(year, self.replay.catches)
        recurrence = year.recurrence([], self.replay.inputs)
        bend_weights = [bends(index.timing, self.replay.steps_in_year) for index in space.indices]
        self.layout = Layout(space, recurrence, years, bend_weights, self.size, self.mixed)
        self._compiled = Compiled(density_loops(space, self.layout, self.replay.steps_in_year))
        self._use(Buffer(self.layout))
        self._write_inputs()
        for data, weights in zip(self.buffer.indices, bend_weights):
            for step, row in weights.items():
                data.bend_weights[step][:] = row
        self._write_surveys()
        self.unwhiten()

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density at `point`, but for a constant, and its gradient."""
        self.buffer.point[:] = point
        return self._log_density(), self.buffer.gradient.copy()

    def through(self, year: int) -> "Density":
        """Return the density without the observations after `year`, for a retrospective peel.

        It shares this one's machine code, and starts with the same whitening and base path. Its
        buffer is a copy, so nothing that is done to either density changes the other.
        """
        peel = copy.copy(self)
        peel.space = self.space.through(year)
        peel._use(Buffer(self.layout, self.buffer.values))
        peel._write_surveys()
        return peel

    def record(
        self, points: np.ndarray, views: Mapping[Key, np.ndarray]
    ) -> tuple[np.ndarray, dict[Key, np.ndarray]]:
        """Return the log density at `points` [point, coordinate], and what `views` then held.

        The `views` are of this density's buffer. Each is returned as [entry, point].
        """
        arrays = list(views.values())
        ends = np.cumsum([len(array) for array in arrays])
        rows = np.empty((len(points), ends[-1]))
        log_densities = np.empty(len(points))
        for k, point in enumerate(points):
            log_densities[k], _ = self(point)
            np.concatenate(arrays, out=rows[k])
        return log_densities, dict(zip(views, np.split(rows.T, ends[:-1])))

    def whiten(self, centre: np.ndarray, root: np.ndarray) -> None:
        """Make the first `mixed` coordinates equal to centre + root @ point."""
        self.buffer.centre[:] = centre
        self.buffer.root[:] = root

    def unwhiten(self) -> None:
        """Make every coordinate equal to the point's own."""
        self.whiten(np.zeros(self.mixed), np.eye(self.mixed))

    def whitened(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the points that have these `coordinates` [point, coordinate]."""
        offsets = coordinates[:, : self.mixed] - self.buffer.centre
        mixed = np.linalg.solve(self.buffer.root, offsets.T).T
        return np.hstack([mixed, coordinates[:, self.mixed :]])

    def __getitem__(self, key: str) -> np.ndarray:
        """Return the parameter NAME at the last point, as one entry, for the key "value NAME"."""
        return self.buffer.parameters[key.removeprefix("value ")]

    def by_year(self, name: str) -> np.ndarray:
        """Return the yearly array of that name in the layout, as the last point left it."""
        return self.layout.yearly[name].view(self.buffer.values)

    def opening(self, name: str) -> np.ndarray:
        """Return a state or a lag at the start of each year, after its error, at the last point."""
        return self.buffer.states[name]

    def _use(self, buffer: Buffer) -> None:
        self.buffer = buffer
        self._log_density = self._compiled.bound(buffer.values, buffer.adjoints)

    def _write_inputs(self) -> None:
        """Put the catches, the clocks and the model's other inputs in the buffer."""
        year = self.layout.year
        for name in year.yearly & {*self.replay.inputs, *year.cycle}:
            by_tick = self.buffer.inputs[name]
            by_tick[:] = year.series(self.replay.inputs, name, np.arange(len(by_tick)))
        self.buffer.has_next_year[:-1] = 1

    def _write_surveys(self) -> None:
        for data, index in zip(self.buffer.indices, self.space.indices):
            data.seen[:] = np.isfinite(index.logs)
            data.log[:] = np.nan_to_num(index.logs)
            data.cv[:] = index.cv
            data.timing[:] = index.timing
