"""Every number in a file is used or named, and labels mean what their column makes them mean."""

import csv
import io
import re
import struct
import zipfile
from random import Random

import pandas as pd
import pytest

import bioecon
from bioecon import InputError

# Real codes, many of which spell something else: a standard error, a year, a unit, a blank.
CODES = {
    "Country": "SE CV SD DK NO AR ID MO NA MT KG IN HR BT LB ES",
    "flag": "EUR JPN PER MAR IND LKA KOR TWN",
    "FLEET_CODE": "EUR EUESP EUFRA USD IDN SYC",
    "State": "CT SD ND ME MO ID AR AK",
    "": "SE DK NO CV SD PER",
    "Region": "SE SW NE NW",
}
AREAS = ["27.3.a", "27.3.d.24", "27.3.d.25", "27.4.a", "27.4.b", "27.1.a", "27.10.a", "27.10.b"]
YEARS = [2001, 2002, 2003]


@pytest.fixture
def read(write, caplog):
    """The total catch of each year, and what the user was told."""
    caplog.set_level("INFO", "bioecon")

    def read_file(content, name="c.csv", **answers):
        caplog.clear()
        problem = bioecon.load("schaefer").with_catches(write(name, content), **answers)
        return problem._model.history.data.sum(axis=1).tolist(), caplog.text

    return read_file


def as_csv(rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def with_larger_areas(catches):
    """Each area's catch is also counted in all that hold it."""
    found = {}
    for (code, area), amounts in catches.items():
        parts = area.split(".")
        for depth in range(1, len(parts) + 1):
            before = found.get((code, ".".join(parts[:depth])), [0] * len(YEARS))
            found[code, ".".join(parts[:depth])] = [a + b for a, b in zip(before, amounts)]
    return found


@pytest.mark.parametrize("seed", range(60))
def test_real_codes_and_nested_areas_give_the_right_total_and_account_for_the_rest(read, seed):
    random = Random(seed)
    heading = random.choice([*CODES])
    catches = {
        (code, area): [random.randint(10, 999) for _ in YEARS]
        for code in random.sample(CODES[heading].split(), random.randint(2, 4))
        for area in random.sample(AREAS, random.randint(1, 4))
    }
    listed = [*(with_larger_areas(catches) if seed % 2 else catches).items()]
    random.shuffle(listed)
    if seed % 3:
        rows = [[heading, "Area", *YEARS], *([*labels, *amounts] for labels, amounts in listed)]
    else:
        rows = [["Year", heading, "Area", "Landings"]]
        rows += [[y, *labels, x] for labels, amounts in listed for y, x in zip(YEARS, amounts)]
    totals, said = read(as_csv(rows), repeated="sum")
    assert totals == [sum(amounts[k] for amounts in catches.values()) for k in range(len(YEARS))]
    named = sum(int(text.replace(",", "")) for text in re.findall(r"\(total ([\d,]+)\)", said))
    assert named == sum(sum(amounts) for _, amounts in listed)


@pytest.mark.parametrize(
    ("name", "flags", "total"),
    [
        ("ages-as-headings", "tonnes.csv", 1525.5),
        ("ages-as-headings", "tonnes.csv --catch-column column2+column3+column4", 1525.5),
        ("ages-as-headings", "tonnes.csv --catch-column 2", 601.5),
        ("eu-fleet-refused", "catch.csv --repeated sum", 390),
        ("lowestoft-landings", "la.txt", 3830),
        ("nested-areas", "nominal.csv --stock XYZ --repeated sum", 330),
        ("nested-areas", "nominal.csv --where area=27.4 --where area=27.4.a --repeated sum", 240),
        ("sweden-dropped", "landings.csv --repeated sum", 1395),
        ("sweden-dropped", "long.csv --repeated sum", 1395),
    ],
)
def test_a_case_gives_its_total(cli, case, name, flags, total):
    case(name)
    run = cli(f"simulate schaefer --catch {flags} --format csv")
    assert run.table["C"].sum() == pytest.approx(total)


@pytest.mark.parametrize(
    ("text", "totals", "said"),
    [
        ("year,catch,effort\n2001,1,10\n2002,2,20\n", [1, 2], r"'effort' \(.*total 30\)"),
        ("year,cod,SE\n2001,1,10\n2002,2,20\n", [1, 2], r"'SE' \(named like an error, total 30\)"),
        ("year,catch,population\n2001,1,50\n2002,2,60\n", [1, 2], r"'population' \(.*total 110\)"),
        ("year,catch\n2001,1\n2002,2\nTotal,3\n", [1, 2], r"as totals: row 4 \(total 3\)"),
        ("year,catch\n2001,1\n2002,2\nbefore,70\n", [1, 2], r"no year: row 4 \(total 70\)"),
        ("1990,44\nyear,catch\n2001,1\n2002,2\n", [1, 2], r"headings: row 1 \(total 44\)"),
        ("x,2001,2002,Sum\ncatch,1,2,3\n", [1, 2], r"as totals: column 4 \(total 3\)"),
        ("x,2001,2002\nCatch,1,2\nSE,5,6\n", [1, 2], r"'SE' \(named like an error, total 11\)"),
    ],
)
def test_what_is_left_out_is_named_with_its_total(read, text, totals, said):
    found, told = read(text)
    assert found == totals and re.search(said, told)


def test_a_row_that_a_step_drops_without_a_reason_is_still_named(read, monkeypatch):
    monkeypatch.setattr(
        "bioecon.tables.yearly.without_instants", lambda table: table.only([True, True, False])
    )
    assert "row 4 (total 30)" in read("year,catch\n2001,1\n2002,2\n2003,30\n")[1]


@pytest.mark.parametrize(
    ("labels", "total"),
    [
        ("5Z=100 5Ze=60 5ZEj=25 5ZEm=35 5Zw=40 5Y=7", 107),
        ("3L=10 3N=20 3O=40 3NO=60", 70),
        ("Subarea_4=100 Division_4.a=60 Division_4.b=40 Subarea_6=7", 107),
        ("27.3.b-d=100 27.3.b.23=60 27.3.c.22=30 27.3.d=10 27.4=7", 107),
        ("27.7.d=12 27.7.e=8 27.7.de=20 27.8=1", 21),
        ("IV=30 IVa=20 IVb=10 VI=5 VII=1 V=2", 38),
        ("DK=100 SE=20", 120),
        ("DK=100 SE=20 Others=3 Total=123", 123),
    ],
)
@pytest.mark.parametrize("shape", ["long", "across", "wide"])
def test_areas_of_any_style_are_counted_once(read, labels, total, shape):
    pairs = [pair.replace("_", " ").split("=") for pair in labels.split()]
    rows = [["area", *YEARS], *([name, *(k * int(x) for k in (1, 2, 3))] for name, x in pairs)]
    if shape == "long":
        rows = [[year, row[0], row[k]] for row in rows[1:] for k, year in enumerate(YEARS, 1)]
        rows.insert(0, ["year", "area", "catch"])
    elif shape == "wide":
        rows = [*zip(["year", *YEARS], *rows[1:])]
    try:
        assert read(as_csv(rows), repeated="sum")[0] == [total, 2 * total, 3 * total]
    except InputError:
        assert shape == "wide" and "DK" not in labels  # headings that are not plain codes


@pytest.mark.parametrize(
    ("text", "totals"),
    [
        ("country,2001,2002\nDK,100,200\nNO,20,40\nTAC,500,900\n", [120, 240]),
        ("age,2001,2002\n1,9,8\n+gp,3,6\nTOTALNUM,12,14\nTONSLAND,7,1\nSOPCOF %,3,6\n", [12, 14]),
        ("year,land,gear,t\n2001,DK,a,6\n2001,DK,b,4\n2001,DK,Total,10\n2001,NO,Total,9\n", [19]),
        ("year,area,status,t\n2001,27,F,10\n2001,27.4,,6\n2001,21,,1\n", [11]),
    ],
)
def test_only_catches_are_added_and_each_once(read, text, totals):
    assert read(text, repeated="sum")[0] == totals


def test_countries_as_headings_are_added(read):
    assert read("year,DK,NO,SE,CT\n2001,1,2,4,8\n2002,1,1,1,1\n", repeated="sum")[0] == [15, 4]


def test_names_that_begin_alike_are_not_nested(read):
    text = "Country,2001,2002\nGuinea,50,60\nGuinea-Bissau,5,6\nSenegal,1,1\n"
    assert read(text, repeated="sum")[0] == [56, 67]
    assert read("Gear,2001,2002\nLL,50,60\nLL-deep,5,6\n", repeated="sum")[0] == [55, 66]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Area,2001,2002\nIV,5,5\nIVa,20,30\nIVb,7,1\n", "'IV' seems to hold 'IVa', 'IVb'"),
        ("land,2001,2002\nA,5,5\nB,2,3\nTotal,7,8\nCap,50,50\n", "this total is less than"),
        ("x,2001,2002\nLandings,5,5\nDiscards,2,3\nCatch,7,8\n", "unlike things"),
        ("reg,2001,2002\n0,13,26\n27,10,20\n21,3,6\n", "'0' equal all the others"),
        ("geo,2001,2002\nEU27_2020,50,50\nDK,20,30\nNO,7,1\n", "EU27_2020, which may hold"),
        ("year,fleet,t\n2001,trawl,5\n2001,effort,9\n", "'effort' is not like the others"),
    ],
)
def test_rows_that_may_not_be_added_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, repeated="sum")


EUROSTAT = (
    "freq,species,unit,geo\\TIME_PERIOD\t2001 \t2002 \n"
    "A,COD,TLW,DK\t10 \t20 p\nA,COD,TLW,SE\t1 \t2 \nA,HER,TLW,SE\t300 \t: \n"
)


@pytest.mark.parametrize(
    ("answers", "totals"),
    [
        ({"where": {"species": "COD", "geo": "SE"}}, [1, 2]),
        ({"stock": "COD", "repeated": "sum"}, [11, 22]),
        ({"stock": "A,COD,TLW,DK"}, [10, 20]),
        ({"stock": "COD", "column": "A,COD,TLW,DK"}, [10, 20]),
    ],
)
def test_eurostat_keys_are_columns(read, answers, totals):
    assert read(EUROSTAT, **answers)[0] == totals


@pytest.mark.parametrize(
    "header",
    ["year,0,1,2+", "year,1,2,+gp", "Year/Age,1,2,3", ",2,3,4", "year,age1,age2,age3", "0 1 2"],
)
def test_ages_as_headings_are_added(read, header):
    separator = "," if "," in header else " "
    rows = "2001,1,2,3\n2002,4,5,6\n".replace(",", separator)
    assert read(f"{header}\n{rows}")[0] == [6, 15]


def test_lowestoft_catch_at_age_and_other_kinds(read):
    text = "Synthetic\n1 {}\n2001 2002  years\n1 3\n1\n1 2 3\n\n4 5 6\n"
    assert read(text.format(2))[0] == [6, 15]
    with pytest.raises(InputError, match="holds natural mortality"):
        read(text.format(5))
    with pytest.raises(InputError, match="needs 2 rows after row 5, and has 1"):
        read(text.format(2).removesuffix("4 5 6\n"))


def surveys_in(source, **options):
    catches = pd.DataFrame({"year": range(2001, 2007), "catch": 1})
    problem = bioecon.load("schaefer").with_catches(catches).with_surveys(source, **options)
    return {survey.observations.name: survey.observations for survey in problem._model.surveys}


def test_lowestoft_tuning_fleets(write):
    fleet = "{}\n2001 2002\n1 1 {} {}\n1 2\n2 10 30\n4 20 20\n"
    text = "Synthetic\n102\n" + fleet.format("Spring", 0, 0.5) + fleet.format("Q4 trawl", 0.75, 1)
    found = surveys_in(write("fleet.dat", text))
    assert found["Spring"].values.tolist() == [20, 10]
    assert [one.timing[0] for one in found.values()] == [0.25, 0.875]


def test_an_index_may_be_an_expression(write):
    path = write("i.csv", "year,Catch (t),effort\n2001,10,5\n2002,9,\n2003,12,4\n2004,0,0\n")
    (found,) = surveys_in(path, columns="catch_t/effort").values()
    assert found.years.tolist() == [2001, 2003] and found.values.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"row 2: .* divides by zero"):
        surveys_in(write("i.csv", "year,c,effort\n2001,10,0\n"), columns="c/effort")


@pytest.mark.parametrize("columns", [(), "Biomass"])
def test_two_estimates_of_one_survey_count_once(case, columns):
    case("second-cv-column")
    found = surveys_in("survey.csv", columns=columns)
    assert [*found] == ["Biomass"] and found["Biomass"].cv[2] == 0.9


def test_zeros_are_skipped_only_when_asked(cli, case):
    case("zero-survey")
    command = "fit schaefer --catch catch.csv --index index.csv"
    assert "--zeros skip" in cli(command).err
    assert "left out as zero or less in 2003: row 4" in cli(f"{command} --zeros skip").err


@pytest.mark.parametrize(
    ("header", "first", "second", "timing"),
    [
        ("year", "2001.25", "2002.95", [0.25, 0.95]),
        ("year", "2001-03", "2002-12", [2.5 / 12, 11.5 / 12]),
        ("year", "2001-02", "2002-03", [0, 0]),  # seasons
        ("year", "2001Q1", "2002Q4", [0.125, 0.875]),
        ("year", "Jul 2001", "Jan 2002", [6.5 / 12, 0.5 / 12]),
        ("date", "2001-07-02", "2002-01-01", [0.5, 0]),
        ("date", "02/07/2001", "31/12/2002", [0.5, 1]),
        ("date", "02/07/2001", "03/07/2002", [0, 0]),  # July, or February and March
        ("year,month", "2001,7", "2002,Dec", [6.5 / 12, 11.5 / 12]),
        ("year,quarter", "2001,1", "2001,Q3", [0.125, 0.625]),
        ("year,date", "2001,2001-07-02", "2002,2003-01-10", [0.5, 1]),
        ("year,timing", "2001,0.3", "2002,1", [0.3, 1]),
    ],
)
def test_a_survey_has_its_time_of_year(write, header, first, second, timing):
    (found,) = surveys_in(write("i.csv", f"{header},index\n{first},5.5\n{second},6.5\n")).values()
    assert found.timing == pytest.approx(timing, abs=0.004)


def test_surveys_along_rows_have_their_timing_and_countries_are_no_errors(write):
    found = surveys_in(write("i.csv", "survey,timing,2001,2002\nfall,0.8,5,6\nspring,0.2,7,8\n"))
    assert {name: one.timing[1] for name, one in found.items()} == {"fall": 0.8, "spring": 0.2}
    assert [*surveys_in(write("i.csv", "year,NO,SE,DK\n2001,1,2,3\n2002,4,5,7\n"))] == [
        "NO",
        "SE",
        "DK",
    ]


def record(kind, data=b""):
    head = bytes([kind]) if kind < 128 else bytes([kind % 128 + 128, kind // 128])
    return head + bytes([len(data)]) + data


def wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb(rows):
    """A binary workbook with one sheet. A cell of None is a division by zero."""
    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 1)) + record(145)
    for number, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", number) + bytes(13))
        for column, cell in enumerate(row):
            place = struct.pack("<II", column, 0)
            if cell is None:
                sheet += record(3, place + b"\x07")
            elif isinstance(cell, str):
                sheet += record(6, place + wide(cell))
            else:
                sheet += record(5, place + struct.pack("<d", cell))
    listed = record(156, struct.pack("<II", 0, 1) + wide("rId1") + wide("Landings"))
    parts = {
        "xl/workbook.bin": record(131) + record(143) + listed + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": '<Relationships><Relationship Id="rId1" '
        'Target="worksheets/sheet1.bin"/></Relationships>',
        "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
    }
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_a_binary_workbook(read):
    rows = [["year", "catch"], [2001, 10.5], [2002, 20]]
    assert read(xlsb(rows), "c.xlsb", sheet="landings")[0] == [10.5, 20]
    with pytest.raises(InputError, match="row 4, column 'catch': its formula gives #DIV/0!"):
        read(xlsb([*rows, [2003, None]]), "c.xlsb")


@pytest.mark.slow
def test_a_damaged_workbook_is_refused_or_read_right(read, cli, case):
    case("damaged-workbook")
    assert "damaged" in cli("simulate schaefer --catch catches.xlsx").err
    pd.DataFrame({"year": [2001, 2002], "catch": [1, 2]}).to_excel("whole.xlsx", index=False)
    with open("whole.xlsx", "rb") as file:
        whole = file.read()
    random = Random(0)
    outcomes = set()
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[random.randrange(-700, 0)] ^= 1 << random.randrange(8)  # in the zip's directory
        try:
            outcomes.add(tuple(read(bytes(damaged), "c.xlsx")[0]))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {(1, 2), "refused"}
