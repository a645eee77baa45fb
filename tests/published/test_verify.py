from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import bioecon


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("harp-seal", {"reproduced": 273, "misprint": 1}),
        ("bering-bowhead", {"reproduced": 17, "misprint": 2}),
        ("eastern-arctic-bowhead", {"reproduced": 6, "not checkable": 5}),
        ("canada-greenland-bowhead", {"reproduced": 1, "own input": 4, "not checkable": 20}),
    ],
)
def test_published_values(name, counts):
    result = bioecon.verify(name)
    table = result.table
    assert result.passed and table["status"].value_counts().to_dict() == counts
    assert (table.loc[table["status"] != "reproduced", "note"] != "").all()


def best_size(mu, size, msyr, tm=8, tr=5, level=0.6):
    """The best K near `size`, by the paper's equations as written out here."""
    data, survival = Path(__file__).parents[2] / "data/gray-whale", np.exp(-0.04)
    catches, census = (
        pd.read_csv(data / f"{n}.csv", index_col="year") for n in ("catches", "census")
    )
    commercial = catches[["commercial_female", "commercial_male"]].mul(
        np.where(catches.index <= 1900, mu, 1), axis=0
    )
    taken = (
        commercial.to_numpy() + mu * catches[["aboriginal_female", "aboriginal_male"]].to_numpy()
    )

    def residuals(estimates):
        size, msyr = estimates * [1e4, 0.01]
        births = (1 - survival * (1 - msyr)) / ((1 - survival) * (1 - msyr) ** (tm - tr))
        slope = births * (survival / (1 - survival * (1 - msyr)) + (tm - tr) / (1 - msyr))
        z = brentq(lambda z: z * level**z / (1 - level**z) - msyr * slope / (births - 1), 1e-3, 100)
        ages = np.tile(size * (1 - survival) / survival / 2 * survival ** np.arange(tm + 1), (2, 1))
        ages[:, tm] /= 1 - survival
        totals = {}
        for year, catch in zip(range(1601, 1989), taken):
            ages[:, tr:] *= np.maximum(1 - catch / ages[:, tr:].sum(axis=1), 1e-3)[:, None]
            ages = survival * np.column_stack(
                [[0, 0], ages[:, : tm - 1], ages[:, tm - 1 :].sum(axis=1)]
            )
            crowding = (ages[:, tr:].sum() / (size * survival ** (tr - 1))) ** z
            fecundity = max(1 + (births - 1) / (1 - level**z) * (1 - crowding), 0)
            ages[:, 0] = (1 - survival) / survival**tm * ages[0, tm] * fecundity
            totals[year] = ages[:, 1:].sum()
        errors = np.log(census["relative"] / pd.Series(totals)).dropna()
        errors, sds = np.append(errors, -np.log(1.318)), np.append([0.134] * len(errors), 0.012)
        return (errors - np.average(errors, weights=sds**-2)) / sds

    # The valley is narrow, with a cliff beside it. Its floor is traced, and fitted by a parabola.
    sizes, rates = size + np.array([-20, 0, 20]), (msyr - 0.04, msyr + 0.02)
    floor = [
        minimize_scalar(
            lambda m, k=k: (residuals(np.array([k / 1e4, m])) ** 2).sum(),
            bounds=rates,
            options={"xatol": 1e-7},
        ).fun
        for k in sizes
    ]
    bend, slope, _ = np.polyfit(sizes - size, floor, 2)
    return size - slope / (2 * bend) if bend > 0 else np.nan


@pytest.mark.long
def test_the_gray_whale():
    result = bioecon.verify("gray-whale")
    table = result.table
    fitted = table["table"].isin(["15", "16"])
    assert result.passed and fitted.sum() == 90
    assert table.loc[~fitted, "status"].value_counts().to_dict() == {
        "reproduced": 972,
        "misprint": 28,
        "unmatched": 8,
    }
    assert table["note"].str.contains("roots;").sum() == 16
    minima = table.set_index("item")["computed"]
    for mu in (1.5, 2):
        size, msyr = (minima[f"{name} fitter mu={mu} sigma2=0.012"] for name in ("K", "msyr"))
        assert size == pytest.approx(best_size(mu, size, msyr), abs=2)
    limits = table[table["item"].str.contains("bootstrap") & (table["status"] == "reproduced")]
    assert ((limits["published"] - limits["computed"]).abs() <= 0.2).all()


@pytest.mark.parametrize(
    "command",
    [
        "harp-seal --set r=0.401",
        "harp-seal --set b=5.5e-5",
        "harp-seal --set r=0.05",
        "bering-bowhead --set r=0.051",
        "eastern-arctic-bowhead --set alpha=2",
        "canada-greenland-bowhead --set z=1",
    ],
)
@pytest.mark.long
def test_a_changed_parameter_makes_it_fail(cli, command):
    run = cli(f"verify {command} --format csv")
    assert run.status == 1 and "differs" in set(run.table["status"])
    assert list(run.table.columns[:5]) == ["table", "item", "published", "computed", "status"]
