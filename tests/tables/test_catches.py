"""Catch files as agencies publish them, through the command line."""

import pandas as pd
import pytest
import synthetic

import bioecon


def caught(cli, flags, file="c.csv"):
    run = cli(f"simulate schaefer --catch {file} {flags} --format csv")
    return run.table.dropna().set_index("year")["C"].to_dict(), run.err


@pytest.mark.parametrize(
    ("name", "flags", "expected", "said"),
    [
        ("dotted-names-sum", "--catch-column 'Shore.N + Bay.N'", [11, 22, 33], "together 66"),
        ("fishstatj", "--stock 'Blue snapper'", [100, 120, 130, 140], "total 490"),
        ("short-header", "--catch-column 'male + female'", [3, 7, 11], "only 3 of the 5"),
        ("stacked-header-units", "", [100, 110, 120], "'Survey biomass'"),
        (
            "stock-ignored",
            "--stock 'Blue snapper' --catch-column tonnes --repeated sum",
            [15, 20],
            "'sector'",
        ),
        (
            "stock-ignored",
            "--where sector=boats --where 'common_name=red eel'",
            [700, 800],
            "2 of 4 rows",
        ),
        (
            "sum-adds-index-rows",
            "--catch-column obs --year-column time_start --repeated sum",
            [100, 110, 120],
            "'fleet' = 2",
        ),
        ("sum-adds-index-rows", "--year-column time_start --where fleet=1.0", [100, 110, 120], ""),
        (
            "sum-partial-year",
            "--repeated sum",
            [400, 400, 100],
            "2003 has 1 row where other years have 4",
        ),
        ("year-month", "--repeated sum", [20, 40], "'period'"),
    ],
)
def test_a_case(cli, case, name, flags, expected, said):
    case(name)
    found, err = caught(cli, flags)
    assert found == dict(enumerate(expected, 2001)) and said in err


STOCK_SYNTHESIS = """#V3.30
2001 #_StartYr
2002 #_EndYr
1 1 0 0 0 # a row of five that is no catch
#_Catch data: yr, seas, fleet, catch, catch_se
-999 1 1 7 0.01
2001 1 1 10 0.01
2002 1 1 20 0.01 # revised
-9999 0 0 0 0
#_yr month fleet obs stderr
2001 7 2 5.5 0.3 #_ SURVEY1
2002 7 -2 4.5 0.3
-9999 1 1 1 1 # terminator
"""
# Each holds a catch of 10 in 2001 and 20 in 2002.
READ = {
    "decorated years": ("year,catch\n2001*,10\n2002 (p),20\n", ""),
    "R's years along a row": ("species,area,X2002,X2001\ncod,4,20,10\nling,4,1,2\n", "--stock cod"),
    "rows to add": (
        "sp,land,2001,2002\ncod,A,4,5\ncod,B,6,15\ncod,Total,10,20\n",
        "--stock cod --repeated sum",
    ),
    "a withheld zero": ("sp,[2000],S,[2001],S,[2002],S\ncod,0,...,10,,20,F\n", ""),
    "flags": ("year,catch\n2000,0 c\n2001,10 F\n2002,20 (e)\n", ""),
    "quarters": ("t,catch\n2001Q1,4\n2001 Q2,6\nQ1 2002,5\n2002-Q2,15\n", "--repeated sum"),
    "month names": (
        "when,catch\nJan 2001,4\nFebruary 2001,6\n01/2002,5\n2002M02,15\n",
        "--repeated sum",
    ),
    "a column of months": (
        "year,month,t\n2001,1,4\n2001,2,6\n2002,1,5\n2002,2,15\n",
        "--repeated sum",
    ),
    "months along a row": ("year,Jan,Feb,Total\n2001,4,6,10\n2002,5,15,20\n", "--repeated sum"),
    "rows of totals": (
        "year,gear,catch\n2001,a,4\n2001,b,6\n2001,All gears,10\n2002,Total,20\n",
        "--repeated sum",
    ),
    "other is no total": (
        "year,g,catch\n2001,a,4\n2001,All other,6\n2002,a,20\n",
        "--repeated sum",
    ),
    "totals with no label": (
        "year,g,catch\n2001,a,4\n2001,b,6\n2001,,10\n2002,a,5\n2002,b,15\n2002,,20\n",
        "--repeated sum",
    ),
    "totals that are asked for": (
        "year,g,catch\n2001,a,4\n2001,Total,10\n2002,Total,20\n",
        "--where g=total",
    ),
    "merged labels": (
        "fish,year,catch\nling,2001,1\n,2002,2\ncod,2001,10\n,2002,20\n",
        "--stock cod",
    ),
    "a stock's code": ("code,year,catch\n7,2001,10\n7,2002,20\n10,2001,7\n", "--stock 7"),
    "either of two": ("year,f,catch\n2001,a,10\n2002,b,20\n2002,c,9\n", "--where f=a --where f=b"),
    "a heading over two": (
        "Year,Catch,,Survey\n,North,South,\n2001,4,6,1\n2002,5,15,1\n",
        "--catch-column 'Catch North + South'",
    ),
    "units that name the year": (",Catch,Biomass\nYear,t,t\n2001,10,5\n2002,20,6\n", ""),
    "names as quoted": (
        "year,Boats (t),Shore-1\n2001,4,6\n2002,5,15\n",
        """--catch-column "'Boats (t)' + Shore-1" """,
    ),
    "arithmetic is not a name": ("year,a,b,a_b\n2001,4,6,1\n2002,5,15,1\n", "--catch-column a+b"),
    "money is not a catch": ("year,tonnes,worth\n2001,10,$5\n2002,20,$6\n", ""),
    "years as R's row names": ("catch cpue\n2001 10 1\n2002 20 2\n", ""),
    "Stock Synthesis": (STOCK_SYNTHESIS, ""),
}


@pytest.mark.parametrize("how", READ)
def test_a_layout_is_read(cli, write, how):
    write("c.csv", READ[how][0])
    assert caught(cli, READ[how][1])[0] == {2001: 10, 2002: 20}


LONG = "year,name,fleet,catch\n2001,cod,1,1\n2001,cod,2,2\n2001,ling,1,3\n"
REFUSED = [
    (LONG, "--stock hake --repeated sum", "unknown stock 'hake'. Choose from: cod, ling."),
    (LONG, "--stock cod", "differ in 'fleet' ('1', '2'). Pick some, like --where fleet=1"),
    (LONG, "--where gear=1", "unknown column 'gear'"),
    (LONG, "--where fleet=3", "Choose from: 1, 2."),
    (LONG, "--where fleet", "COLUMN=VALUE"),
    (LONG, "--sheet data", "not a workbook"),
    ("year,catch\n2001,1\n", "--stock cod --catch-column catch", "unknown stock 'cod'"),
    ("year,cod,ling\n2001,1,2\n", "--stock cod --catch-column ling", "does not use it"),
    ("year,catch\n2001,1\n", "--loss 1900-1910=0.1 --loss-basis kill", "outside the catches"),
    ("year,a,b,catch\n2001,cod,x,1\n2002,x,cod,2\n", "--stock cod", "several columns: a, b"),
    ("year,kind,x\n2001,catch,1\n2001,cpue,2\n", "--repeated sum", "unlike things"),
    ("year,unit,catch\n2001,t,1\n2001,no,2\n", "--repeated sum", "unlike things"),
    ("year,g,catch\n2001,a,4\n2001,Total,10\n", "--repeated sum", "more than the other rows"),
    (
        "y,g,catch\n2001,a,1\n2001,b,2\n2001,EU,3\n2002,a,2\n2002,b,2\n2002,EU,4\n",
        "--repeated sum",
        "may be totals",
    ),
    ("land,2001,2002\nA,1,2\nB,2,2\nWorld,3,4\n", "--repeated sum", "'World' equal all the others"),
    ("year,catch\n2005,1\n2006-10,2\n", "", "'2006-10' is not a year"),
    ("year,catch\n2001,1 k\n2002,2\n", "", "'1 k' is not a number"),
    ("year,catch\n2001,1.2 M\n2002,2\n", "", "not a number"),
    ("year catch\n2001 1 200\n2002 2 300\n", "", "row 2 has 3 cells"),
    ("year,catch\n2001,1,5\n2002,2,5\n", "", "row 2 has 3 cells"),
    ("year catch\n2001 1\n2002 #DIV/0!\n2003 2\n", "--missing zero", "formula gives #DIV/0!"),
    ("catch,year\n1,2001\n#REF!,2002\n2,2003\n", "--missing zero", "formula gives #REF!"),
    ("year,catch,x\n2001,one,1\n2002,two,2\n", "", "'one' is not a number"),
    ("Year,Catch,\n,North,South\n2001,4,6\n", "", "Catch North, Catch South"),
]


@pytest.mark.parametrize(("text", "flags", "said"), REFUSED)
def test_a_doubt_is_never_settled_by_a_guess(cli, write, text, flags, said):
    write("c.csv", text)
    run = cli(f"simulate schaefer --catch c.csv {flags}")
    assert run.status == 2 and said in run.err


@pytest.mark.parametrize("flag", ["--stock cod", "--where a=1", "--sheet x", "--year-column x"])
def test_a_flag_applies_to_the_problems_own_table_or_is_refused(cli, flag):
    assert cli(f"simulate harp-seal {flag}").status == 2
    assert cli(f"classical --peak-catch 5 {flag}").status == 2


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("simulate harp-seal --loss-basis kill", "--loss-basis changes nothing"),
        ("optimize harp-seal --horizon 2 --loss 0.1 --loss-basis kill", "--from-history"),
        ("classical --peak-catch 5 --r 0.1", "--r is not used"),
        ("scenarios schaefer --only msy --collapse 0.2", "--collapse is not used"),
        ("fit schaefer --catch d.csv --discount 0.05", "Add --save"),
    ],
)
def test_a_flag_that_changes_nothing_says_so(cli, command, said):
    synthetic.fishery().to_csv("d.csv", index=False)
    assert said in cli(f"{command} --format csv").err


def test_rows_are_picked_in_problem_files_and_in_python(write):
    write("c.csv", 'year,f,catch,price\n2001,1,10,"$1,200"\n2001,2,5,$7\n2002,1,20,"$1,250.5"\n')
    data = {"file": write("x", "").with_name("c.csv"), "where": {"f": 1}}
    document = {"extends": "schaefer", "history": data | {"controls": {"C": "catch"}}}
    filed = bioecon.load(document | {"series": {"p": data | {"column": "price"}}})
    assert filed.simulate().table["C"][:2].tolist() == [10, 20]
    assert filed._model.file.series["p"].tolist() == [1200, 1250.5]
    both = filed.with_catches(data["file"], where={"f": [1, 2]}, repeated="sum")
    assert both.simulate().table["C"][:2].tolist() == [15, 20]


def test_prices_with_a_dollar_sign(case):
    case("price-dollar-sign")
    assert bioecon.load("p.toml")._model.file.series["p"].tolist() == [1200, 1250, 1300]


def test_missing_years_are_zero_up_to_a_later_target_or_survey(cli, case, write):
    case("survey-after-last-catch")
    command = "reconstruct pella-tomlinson --catch c.csv --target 1960=3000 --format csv"
    assert "--missing zero" in cli(command).err
    (size,) = cli(f"{command} --missing zero").table["K"]
    stock = size
    for catch in [500, 900, 700, *[0] * 57]:
        stock += 0.04 * stock * (1 - (stock / size) ** 2.39) - catch
    assert stock == pytest.approx(3000)
    write("i.csv", "year,absolute,cv\n1960,3000,0.1\n")
    flags = "pella-tomlinson --catch c.csv --index i.csv --missing zero --format csv"
    assert cli(f"fit {flags} --estimate K").estimates["K"] == pytest.approx(size, rel=1e-5)
    drawn = cli(f"montecarlo {flags} --draw r=uniform(0.04,0.04) --target 1950=2900 --draws 5")
    assert "1950-1959" in drawn.err and drawn.status == 0


def test_a_label_that_was_nearly_chosen_is_named(cli, write):
    write("c.csv", "year,fish,catch\n2001,cod,10\n2002,COD,20\n2003,cod *,5\n2003,codling,1\n")
    found, err = caught(cli, "--stock cod")
    assert found == {2001: 10, 2002: 20} and "similar, but not taken: 'cod *'." in err


@pytest.mark.parametrize("levels", [["year", "fleet"], ["fleet", "year"]])
@pytest.mark.parametrize("form", ["series", "frame", "kept"])
def test_every_level_of_an_index_is_read_as_a_column(levels, form):
    rows = pd.DataFrame(
        {"year": [2000, 2000, 2001, 2001], "fleet": ["net", "line"] * 2, "catch": [1, 20, 3, 40]}
    )
    indexed = rows.set_index(levels, drop=form != "kept")
    source = indexed["catch"] if form == "series" else indexed
    stock = bioecon.load("schaefer").with_catches(source, where={"fleet": "line"})
    assert stock.simulate().table["C"].dropna().tolist() == [20, 40]
