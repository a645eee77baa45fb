"""An estimated model as a problem file, and what happens when it is edited or gets new catches."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bioecon.dynamics.replay import NEVER, Replay
from bioecon.errors import InputError, SolveError, listing
from bioecon.model.loading import model_of
from bioecon.model.model import Model
from bioecon.model.portable import as_toml, document_of, estimates_of
from bioecon.model.records import History
from bioecon.model.schema import validate
from bioecon.numerics import tolerances
from bioecon.output.files import PathLike, reading, write_whole
from bioecon.tables.text import log

SAVED_DRAWS = 1000
_HEADER = """\
# Saved by bioecon. `steady`, `optimize`, `scenarios` and `report` start from the final stock
# under [estimates], and carry its draws through. For an optimum, they need a payoff and a
# discount rate under [economics], unless they are given one of each.

"""


@dataclass(frozen=True)
class Estimates:
    """What `fit`, `assess` and `montecarlo` each save: a model, and draws of its uncertainty."""

    model: Model  # which holds the central estimates
    draws: pd.DataFrame  # a column for each estimated parameter
    method: str  # the name of the command
    seed: int
    sections: Mapping[str, Any]  # of a problem file, which say how to repeat the estimation
    # If the parameters alone do not give the history: each draw's last states, and its
    # catchability and error for each survey.
    finals: Mapping[str, np.ndarray] | None = None
    surveys: Mapping[str, Any] | None = None

    def document(self, warnings: Iterable[str] = ()) -> dict[str, Any]:
        """Return the keys of the problem file. Its `warnings` are repeated in all later results."""
        model = self.model
        if not len(self.draws):
            raise SolveError(f"{model.name}: there are no draws to save.")
        estimates = estimates_of(self._after_history(), self.method, self.seed, warnings)
        estimates.pop("surveys", None)  # those of any earlier fit
        if self.surveys:
            estimates["surveys"] = self.surveys
        document = {**document_of(model), **self.sections, "estimates": estimates}
        if model.own_history is not None and model.spec.estimates is None:
            source = Path(model.own_history.table.name).name
            document["title"] = f"{model.title}, estimated from {source}"
        return document

    def as_model(self, name: str, warnings: Iterable[str] = ()) -> Model:
        """Return the model that saving these estimates and loading them again would give."""
        return model_of(validate(self.document(warnings)), name)

    def save(self, file: PathLike, warnings: Iterable[str]) -> None:
        """Write the problem file. It may replace the saved file that it came from, but no data."""
        text = _HEADER + as_toml(self.document(warnings))
        replaceable = {os.path.abspath(self.model.name)} if self.model.spec.estimates else set()
        with reading(self.model.sources - replaceable):
            write_whole(file, text)

    def _after_history(self) -> Model:
        """Return the model, with each of its draws, in the year after the last catch."""
        replay = Replay(replace(self.model, fixed=frozenset()))
        if not self.finals:
            return _at_the_end(replay, self.draws)
        medians = {name: float(np.median(values)) for name, values in self.finals.items()}
        draws = self.draws.assign(**self.finals)
        return replace(_at_the_end(replay, None), given=medians, draws=draws)


def _at_the_end(replay: Replay, draws: pd.DataFrame | None) -> Model:
    """The replay's model, and each of `draws`, in the year after its last catch."""
    if draws is not None:
        batch = {name: draws[name].to_numpy() for name in draws}
        draws = pd.DataFrame(batch | replay.final(batch))
    given = {name: float(value[0]) for name, value in replay.final().items()}
    elapsed = int(replay.years[-1]) - replay.model.start
    return replace(replay.model, given=given, elapsed=elapsed, draws=draws)


def carried_forward(model: Model, history: History) -> Model:
    """A saved model with new catches. Its stock and its draws go on from the year they are in."""
    year = model.first_year
    doubts = []
    updated = replace(model, own_history=_continuing(model, history))
    old, new = (Replay(one).recorded_catch() for one in (model, updated))
    changed = ~np.isclose(old[: len(new)], new[: len(old)], rtol=tolerances.RESIDUAL)
    if len(revised := model.start + np.flatnonzero(changed)) or len(new) < len(old):
        how = f"differ in {listing(revised, 4)} from" if len(revised) else "end before"
        doubts.append(
            f"these catches {how} those behind the saved estimates. Projections still start from "
            f"the saved stock of {year}; estimate again to use them."
        )
    if len(new) > len(old):
        replay = Replay(updated, resume=True)
        draws = model.saved_draws()
        batch = {} if draws is None else {name: draws[name].to_numpy() for name in draws}
        short = (replay.run(batch, keep=[]).failed < NEVER).mean()
        if short:
            doubts.append(f"in {short:.1%} of the draws the stock cannot supply the new catches.")
        if model.spec.estimates and model.spec.estimates.method == "assess":
            doubts.append(
                f"the stock is carried on from {year} without process error. Assess it again to "
                "include that."
            )
        updated = _at_the_end(replay, draws)
        # The stock now differs between draws again, even if it had been set.
        updated = replace(updated, fixed=model.fixed - {*model.equations.variable_names})
        log.info(
            "The saved stock and its draws are carried from %d to %d.", year, updated.first_year
        )
    return replace(updated, warnings=(*model.warnings, *doubts))


def _continuing(model: Model, new: History) -> History:
    """`new`, after those of the model's own catches that come before it."""
    old = model.need_history()
    (first, last) = new.data.index[[0, -1]]
    if first <= model.start or new.hold_before:
        return new
    if first > model.first_year and new.table.layout.missing != "zero":
        raise InputError(
            f"{new.table.name}: the catches begin in {first}, but the saved stock is that of "
            f'{model.first_year}. Add the years between, or use `missing="zero"`.'
        )
    if old.controls.keys() != new.controls.keys():
        raise InputError(
            f"{new.table.name}: give {listing(old.controls)}, as the saved catches do."
        )
    # A year in each name keeps the columns of several such additions apart.
    earlier = old.data.add_suffix(f"_to_{first}")
    controls = {}
    for name, text in old.controls.items():
        text = re.sub(r"\w+", lambda word: word[0] + f"_to_{first}" * (word[0] in old.data), text)
        controls[name] = f"where(year < {first}, {text}, {new.controls[name]})"
    years = pd.RangeIndex(earlier.index[0], last + 1, name="year")
    data = pd.concat([earlier, new.data], axis=1).reindex(years).fillna(0.0)
    return History(data, controls, new.table, old.hold_before)


def checked_for_edits(model: Model) -> Model:
    """A file without `as_saved` does not say what was edited, but its history shows that."""
    saved = model.spec.estimates
    if saved is None or saved.as_saved is not None or model.draws is None:
        return model
    with suppress(InputError):
        final = Replay(model).final()
        if not all(
            np.isclose(final[n][0], v, rtol=tolerances.RESIDUAL)
            for n, v in saved.final.items()
            if n in final
        ):
            doubt = (
                "the parameters no longer lead to the saved stock, so one was edited. The draws of "
                f"{listing(model.draws, 4)} override such an edit; use `with_parameters()` instead."
            )
            return replace(model, warnings=(*model.warnings, doubt))
    return model
