"""Saving an estimated model as a problem file, and updating one that was saved.

The file holds the stock in the year after the last catch, with draws of its uncertainty. New
catches carry both forward from there.
"""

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

SAVED_DRAWS = 1000  # in a saved file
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
            return _after_last_catch(replay, self.draws)
        medians = {name: float(np.median(values)) for name, values in self.finals.items()}
        draws = self.draws.assign(**self.finals)
        return replace(_after_last_catch(replay, None), given=medians, draws=draws)


def _after_last_catch(replay: Replay, draws: pd.DataFrame | None) -> Model:
    """Return the replay's model moved on to the year after its last catch.

    Each of the `draws` is replayed too, and gets a column for each of its final states.
    """
    if draws is not None:
        batch = {name: draws[name].to_numpy() for name in draws}
        draws = pd.DataFrame(batch | replay.final(batch))
    given = {name: float(value[0]) for name, value in replay.final().items()}
    elapsed = int(replay.years[-1]) - replay.model.start
    return replace(replay.model, given=given, elapsed=elapsed, draws=draws)


def carried_forward(model: Model, history: History) -> Model:
    """Return a saved model with new catches, and its stock and draws run on through them.

    They go on from the year that they were saved in, and nothing is estimated again. So the model
    gets a warning if the catches before that year have changed.
    """
    saved_year = model.first_year
    warnings = []
    updated = replace(model, own_history=_joined_history(model, history))
    old_catch = Replay(model).recorded_catch()
    new_catch = Replay(updated).recorded_catch()
    shared = min(len(old_catch), len(new_catch))
    is_same = np.isclose(old_catch[:shared], new_catch[:shared], rtol=tolerances.RESIDUAL)
    revised_years = model.start + np.flatnonzero(~is_same)
    if len(revised_years) or len(new_catch) < len(old_catch):
        how = f"differ in {listing(revised_years, 4)} from" if len(revised_years) else "end before"
        warnings.append(
            f"these catches {how} those behind the saved estimates. Projections still start from "
            f"the saved stock of {saved_year}; estimate again to use them."
        )
    if len(new_catch) > len(old_catch):
        replay = Replay(updated, resume=True)
        draws = model.saved_draws()
        batch = {} if draws is None else {name: draws[name].to_numpy() for name in draws}
        share_failed = (replay.run(batch, keep=[]).failed < NEVER).mean()
        if share_failed:
            warnings.append(
                f"in {share_failed:.1%} of the draws the stock cannot supply the new catches."
            )
        if model.spec.estimates and model.spec.estimates.method == "assess":
            warnings.append(
                f"the stock is carried on from {saved_year} without process error. Assess it again "
                "to include that."
            )
        updated = _after_last_catch(replay, draws)
        # The stock differs between draws again, even if it had been set.
        updated = replace(updated, fixed=model.fixed - set(model.equations.variable_names))
        log.info(
            "The saved stock and its draws are carried from %d to %d.",
            saved_year,
            updated.first_year,
        )
    return replace(updated, warnings=(*model.warnings, *warnings))


def _joined_history(model: Model, new: History) -> History:
    """Return the model's own catches up to the first year of `new`, and those of `new` after that.

    Years between the two have no catch, if the table of `new` says that missing years are zero.
    """
    old = model.need_history()
    first, last = new.data.index[[0, -1]]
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
    suffix = f"_to_{first}"
    earlier = old.data.add_suffix(suffix)

    def rename_column(word: re.Match[str]) -> str:
        return word[0] + suffix if word[0] in old.data else word[0]

    controls = {}
    for name, text in old.controls.items():
        old_text = re.sub(r"\w+", rename_column, text)
        controls[name] = f"where(year < {first}, {old_text}, {new.controls[name]})"
    years = pd.RangeIndex(earlier.index[0], last + 1, name="year")
    data = pd.concat([earlier, new.data], axis=1).reindex(years).fillna(0.0)
    return History(data, controls, new.table, old.hold_before)


def checked_for_edits(model: Model) -> Model:
    """Return the model, with a warning if its parameters no longer lead to its saved stock.

    This is for a saved file without `as_saved`, in which only the history can show an edit.
    """
    saved = model.spec.estimates
    if saved is None or saved.as_saved is not None or model.draws is None:
        return model
    with suppress(InputError):
        replayed = Replay(model).final()
        is_as_saved = all(
            np.isclose(replayed[name][0], value, rtol=tolerances.RESIDUAL)
            for name, value in saved.final.items()
            if name in replayed
        )
        if not is_as_saved:
            warning = (
                "the parameters no longer lead to the saved stock, so one was edited. The draws of "
                f"{listing(model.draws, 4)} override such an edit; use `with_parameters()` instead."
            )
            return replace(model, warnings=(*model.warnings, warning))
    return model
