"""Which columns are surveys, and which are their errors."""

import re

import numpy as np
import pandas as pd
import pytest
import synthetic

from bioecon import InputError
from bioecon.tables.layout import Layout
from bioecon.tables.reader import read_table
from bioecon.tables.surveys import read_surveys


def surveys(path, *chosen, **options):
    return {s.name: s for s in read_surveys(read_table(path, Layout(), "index"), chosen, **options)}


def test_wide_surveys_with_errors_in_a_table_of_their_own(write):
    errors = read_table(write("se.csv", "Year,A,B\n1990,0.1,\n1991,,0.3\n1992,0.2,0.4\n"), Layout())
    found = surveys(write("cpue.csv", "Year,A,B\n1990,5,\n1991,,7\n1992,6,8\n"), errors=errors)
    assert [(s.years.tolist(), s.values.tolist(), s.cv.tolist()) for s in found.values()] == [
        ([1990, 1992], [5, 6], [0.1, 0.2]),
        ([1991, 1992], [7, 8], [0.3, 0.4]),
    ]


def test_surveys_with_their_own_time_columns(write):
    text = (
        '"","year","catch","year.index1","index1"\n'
        '"1",1990,9,1991.125,4.5\n"2",1991,9,NA,NA\n"3",1992,9,1992.875,3\n'
    )
    (found,) = surveys(write("spict.csv", text), beside_catches=True).values()
    assert (found.years.tolist(), found.values.tolist()) == ([1991, 1992], [4.5, 3])


def test_long_surveys_keep_their_kinds_and_can_be_cut_to_years(write):
    text = (
        "series,kind,year,estimate,cv\n"
        "air,absolute,1990,50,0.1\nair,absolute,1995,60,0.2\nboat,relative,1990,3,0.5\n"
    )
    assert {n: s.absolute for n, s in surveys(write("long.csv", text)).items()} == {
        "air": True,
        "boat": False,
    }
    assert surveys(write("long.csv", text), "air:1993-2000")["air"].values.tolist() == [60]


def test_a_standard_error_becomes_a_cv_and_extra_columns_are_not_surveys(write):
    path = write(
        "data.csv", "year,catch,cpue,cpue_se,records,geom\n1990,1,10,2,99,5\n1991,1,20,2,98,6\n"
    )
    found = surveys(path, beside_catches=True)
    assert list(found) == ["cpue"]
    np.testing.assert_allclose(found["cpue"].cv, [0.2, 0.1])


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("1990,0,0.1", "above 0"),
        ("1990,2,", "error is missing"),
        ("1991,2,0.1", "two values for 1991"),
    ],
)
def test_an_unusable_survey_value_is_refused(write, rows, said):
    with pytest.raises(InputError, match=said):
        surveys(write("index.csv", f"year,index,cv\n{rows}\n1991,3,0.1\n"))


@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("fleet-number-read-as-survey", "--catch catches.csv", "surveys 'obs' .*with CVs.*'seas'"),
        (
            "index-year-column",
            "--catch c.csv --year-column Date",
            "surveys 'SSB' .*'Source', 'Season'",
        ),
        (
            "limits-read-as-surveys",
            "--catch catches.csv",
            "not taken as surveys: 'Low_SSB', 'High_SSB'",
        ),
        ("wide-surveys-dropped", "--catch catches.csv", "not taken as surveys: 'Acoustic', 'Eggs'"),
    ],
)
def test_a_case_fits_like_its_one_survey_alone(cli, case, name, flags, said):
    case(name)
    run = cli(f"fit schaefer {flags} --index i.csv --format csv")
    assert re.search(said, run.err) and run.estimates["K"] == pytest.approx(8734, abs=0.5)
    assert [name for name in run.estimates.index if name.startswith("q")] == ["q"]


def with_columns(write, *names):
    rows = [
        [2000 + t, *(f"{3 + k + np.sin(t + k):.2f}" for k in range(len(names)))] for t in range(6)
    ]
    return write("i.csv", "\n".join(",".join(map(str, row)) for row in [["year", *names], *rows]))


@pytest.mark.parametrize(
    "other",
    ["lower", "Upper 95% CI", "L95", "q97.5", "2.5%", "ssb_lo", "SSBHigh", "min", "LCL", "month",
     "Qtr", "Fleet no.", "area_id", "n", "No. of hauls", "F", "Recruitment", "depth", "variance"],
)  # fmt: skip
def test_a_limit_a_code_or_another_measure_is_no_survey(write, other):
    assert list(surveys(with_columns(write, "SSB", other))) == ["SSB"]


@pytest.mark.parametrize(
    "names",
    [
        ["Lower_Bay", "Upper_Bay"],
        ["JPN_LL", "JPN_PS"],
        ["Fleet 1", "Fleet 2"],
        ["Q1", "Q4"],
        ["LL", "PS"],
    ],
)
def test_names_that_only_look_like_those_are_surveys(write, names):
    assert list(surveys(with_columns(write, *names))) == names


def test_constants_and_serial_numbers_are_no_surveys(write):
    rows = "".join(f"{2000 + t},{t + 4},7,{5 - t / 3}\n" for t in range(6))
    assert list(surveys(write("i.csv", "year,a,b,c\n" + rows))) == ["c"]


@pytest.mark.parametrize(
    ("heading", "cell", "cv"),
    [("cv", "20%", 0.2), ("CV (%)", "20%", 0.2), ("CV (%)", 20, 0.2), ("cv_pct", 20, 0.2),
     ("se", 1, 0.2), ("se", "20%", 0.2), ("log_se", 0.5, np.sqrt(np.expm1(0.25)))],
)  # fmt: skip
def test_each_kind_of_error_becomes_a_cv(write, heading, cell, cv):
    text = f"year,cpue,low,high,{heading}\n2001,5,4,6,{cell}\n2002,5,4,6,{cell}\n"
    assert surveys(write("i.csv", text))["cpue"].cv.tolist() == pytest.approx([cv, cv])


@pytest.mark.parametrize(
    ("cells", "said"),
    [(["low", "high"], "not a number"), ([20, 30], "20% as 0.2"), (["20%", 0.2], "mixes")],
)
def test_an_error_column_that_cannot_be_read_is_an_error(write, cells, said):
    with pytest.raises(InputError, match=said):
        surveys(write("i.csv", "year,cpue,cv\n2001,5,{}\n2002,4,{}\n".format(*cells)))


def test_numbered_fleets_in_a_stock_synthesis_block(write):
    text = "#_year seas index obs se_log\n" + "".join(
        f"{year} 7 {fleet} {obs} 0.1\n"
        for year, fleet, obs in [(2001, 2, 5), (2002, 2.0, 4), (2001, 3, 9), (2002, -3, 8)]
    )
    for ending in ("", "-9999 1 1 1 1\n"):
        found = surveys(write("data.ss", text + ending))
        assert {n: s.values.tolist() for n, s in found.items()} == {
            "index_2": [5, 4],
            "index_3": [9],
        }


@pytest.mark.slow
def test_one_long_file_holds_the_catches_and_the_survey(cli):
    data = synthetic.fishery()
    long = data.melt("year", var_name="fleet", value_name="obs").assign(name="cod")
    pd.concat([long, long.assign(name="ling", obs=1)]).to_csv("all.csv", index=False)
    data.to_csv("plain.csv", index=False)
    expected = cli("fit schaefer --catch plain.csv --format csv").estimates["K"]
    for flags in (
        "--catch all.csv --where fleet=catch --index all.csv --index-where fleet=cpue",
        "--catch all.csv --where fleet=catch --index plain.csv",
        "--catch plain.csv --index all.csv --where fleet=cpue",
    ):
        run = cli(f"fit schaefer {flags} --stock cod --format csv")
        assert run.estimates["K"] == pytest.approx(expected)
    for flags in ("--stock hake", "--where gear=1", "--index-sheet a", "--index-where gear=1"):
        assert cli(f"fit schaefer --catch plain.csv --index plain.csv {flags}").status == 2
