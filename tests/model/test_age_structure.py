import numpy as np
import pandas as pd
import pytest

import bioecon
from bioecon import InputError
from bioecon.compile.tape import evaluate

WHALE = bioecon.load("gray-whale").with_parameters(msyr=0.05)


def test_resilience_and_shape_follow_from_msyr_and_msyl():
    model = WHALE._model
    found = [evaluate(model.scope().name(name), model.values()) for name in ("A", "z")]
    assert found == pytest.approx([2.553763, 1.918498], abs=1e-6)


@pytest.mark.parametrize(("tm", "tr", "msyl"), [(8, 5, 0.6), (5, 5, 0.5), (3, 1, 0.7)])
def test_the_yield_curve_peaks_where_it_was_told_to(tm, tr, msyl):
    table = WHALE.with_parameters(tm=tm, tr=tr, msyl=msyl).equilibria().table
    recruited = table[
        [f"{sex}_{age}" for sex in ("female", "male") for age in range(tr, tm + 1)]
    ].sum(axis=1)
    assert table["abundance"].iloc[-2] == pytest.approx(30_000)
    assert (
        recruited.iloc[-1] / recruited.iloc[-2],
        table["harvest"].iloc[-1] / recruited.iloc[-1],
    ) == pytest.approx((msyl, 0.05))


@pytest.mark.parametrize(("lag", "depensation"), [(0, 0), (1, 0), (4, 0), (0, 0.7), (2, 0.7)])
def test_lag_and_depensation_equal_a_plain_loop(lag, depensation):
    S, K = np.exp(-0.04), 30_000
    n = np.tile(K * (1 - S) / S / 2 * S ** np.arange(9) / np.append(np.ones(8), 1 - S), (2, 1))
    past, sizes = [K * S**4] * (lag + 1), [K]
    for _ in range(40):
        n[:, 5:] *= (1 - np.array([400, 200]) / n[:, 5:].sum(axis=1))[:, None]
        n = S * np.column_stack([n[:, 0], n[:, :7], n[:, 7] + n[:, 8]])
        past.append(n[:, 5:].sum())
        density = past[-1 - lag] / past[0]
        q = min(1, density / depensation) if depensation else 1
        n[:, 0] = max(
            0, (1 - S) / S**8 * n[0, 8] * (1 + 2.553763 * (1 - density**1.918498) * q * (2 - q))
        )
        sizes.append(n[:, 1:].sum())
    catches = pd.DataFrame({"year": range(1900, 1940), "catch_female": 400, "catch_male": 200})
    table = (
        WHALE.with_parameters(lag=lag, depensation=depensation)
        .with_catches(catches)
        .simulate()
        .table
    )
    np.testing.assert_allclose(table["N"], sizes, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "count", "position", "size"),
    [
        ({"mu_c": 2.5, "mu_a": 2, "msyr": 0.1}, 9, 6, 21392.04),
        ({"mu_c": 2, "mu_a": 2, "msyr": 0.08, "msyl": 0.7}, 5, 2, 20315.33),
    ],
)
def test_every_root_is_shown(changes, count, position, size):
    result = WHALE.with_parameters(**changes).reconstruct()
    assert len(result.table) == count and result.table["K"][position] == pytest.approx(
        size, abs=0.006
    )
    assert f"{count} solutions" in result.notes[0]


def test_a_grid_may_cross_ages():
    table = (
        WHALE.with_parameters(aboriginal=0)
        .reconstruct(vary={"tm": [6, 8], "msyr": [0, 0.01]})
        .table
    )
    assert table["K"][2:].tolist() == pytest.approx([40_869, 27_568], abs=1)
    assert table["slope"][2:].tolist() == pytest.approx([-0.90, -0.45], abs=0.01)


@pytest.mark.long
def test_another_species_works_in_every_command(write, tmp_path):
    text = """
    [parameters]
    K = 5000
    rate = 0.06
    [ranges]
    rate = [0.01, 0.2]
    [age_structure]
    size = "K"
    mortality = 0.1
    age_at_first_birth = 4
    age_at_recruitment = 2
    msyr = "rate"
    msyl = 0.55
    """
    years = np.arange(1950, 1990)
    catches = pd.DataFrame({"year": years, "f": 150 * (years < 1970), "m": 120 * (years < 1970)})
    seal = bioecon.load(write("seal.toml", text)).with_catches(
        catches, {"catch_female": "f", "catch_male": "m"}
    )
    sizes = seal.simulate().table.set_index("year")["N"]
    counts = pd.DataFrame(
        {"year": years[::3], "absolute": sizes[years[::3]].to_numpy(), "cv": 0.05}
    )
    unknown = seal.with_parameters(K=1, rate=0.1).with_surveys(counts)
    assert unknown.fit("K,rate").estimates == pytest.approx({"K": 5000, "rate": 0.06}, rel=1e-4)
    drawn = unknown.montecarlo(
        {"rate": "uniform(0.03, 0.1)"}, target=f"1980={sizes[1980]}", draws=500
    )
    assert drawn.table.set_index("name")["median"]["K"] == pytest.approx(5000, rel=0.02)
    drawn.save(tmp_path / "saved.toml")
    assert bioecon.load(tmp_path / "saved.toml").scenarios(only="moratorium").table["final"][
        0
    ] == pytest.approx(5000, rel=0.03)


def test_impossible_ages_are_refused():
    with pytest.raises(InputError, match="must not exceed"):
        WHALE.with_parameters(tr=9)
    with pytest.raises(InputError, match="sets a lag, an age"):
        WHALE.reconstruct(solve="tm")
