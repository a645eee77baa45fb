import pytest

import bioecon


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("harp-seal", {"reproduced": 273, "misprint": 1}),
        ("bering-bowhead", {"reproduced": 17, "misprint": 2}),
        ("eastern-arctic-bowhead", {"reproduced": 6, "not checkable": 5}),
        ("canada-greenland-bowhead", {"reproduced": 5, "not checkable": 20}),
    ],
)
def test_published_values(name, counts):
    result = bioecon.verify(name)
    table = result.table
    assert result.passed and table["status"].value_counts().to_dict() == counts
    assert (table.loc[table["status"] != "reproduced", "note"] != "").all()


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
    assert minima[[f"K fitter mu={mu} sigma2=0.012" for mu in (1.5, 2)]].tolist() == pytest.approx(
        [19_628, 22_159], abs=1
    )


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
def test_a_changed_parameter_makes_it_fail(cli, command):
    run = cli(f"verify {command} --format csv")
    assert run.status == 1 and "differs" in set(run.table["status"])
    assert list(run.table.columns[:5]) == ["table", "item", "published", "computed", "status"]
