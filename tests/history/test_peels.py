"""A retrospective peel has data of its own, and leaves the full density as it was."""

import numpy as np
import pytest
import synthetic

import bioecon
from bioecon.history.bayes import checks, geometry, nuts
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.posterior import Posterior, drawn
from bioecon.history.bayes.statespace import state_space

SHORT = nuts.Settings(chains=2, warm_up=20, draws=20, acceptance=0.8, depth=4)


@pytest.fixture
def density():
    data, _ = synthetic.noisy_fishery(0.1, 0)
    model = bioecon.load("schaefer").with_catches(data)._model
    density = Density(state_space(model, ["r", "K"], {}))
    geometry.settle(density, density.space)
    return density


def test_the_retrospective_leaves_the_full_density_unchanged(density, monkeypatch):
    monkeypatch.setattr(checks, "PEEL", SHORT)
    full = Posterior(density.space, drawn(density, SHORT, [0]))
    point = full.draws.points[:, 0]
    log_density, gradient = density(point)
    numbers = density.buffer.values.copy()

    stocks, _ = checks.retrospective(full, density, 2, seed=0)

    assert set(stocks["peel"]) == {1, 2}
    np.testing.assert_array_equal(density.buffer.values, numbers)
    assert density(point)[0] == log_density
    np.testing.assert_array_equal(density(point)[1], gradient)


def test_a_peel_lacks_only_the_later_surveys_and_shares_no_numbers(density):
    point = np.random.default_rng(0).normal(0, 0.3, density.size)
    log_density, _ = density(point)
    last_surveyed = density.replay.years[-2]
    assert density.through(last_surveyed)(point)[0] == log_density

    peel = density.through(last_surveyed - 3)
    assert peel.buffer.indices[0].seen.sum() == density.buffer.indices[0].seen.sum() - 3
    assert peel(point)[0] != log_density
    geometry.settle(peel, peel.space)
    assert density(point)[0] == log_density
