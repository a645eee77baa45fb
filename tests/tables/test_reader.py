import datetime
import io

import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from bioecon import InputError
from bioecon.tables.layout import Layout
from bioecon.tables.reader import read_table
from bioecon.tables.yearly import catch_column, yearly

CATCHES = {1990: 1200.5, 1991: 0.0, 1992: 950.0, 1993: 1234567.25, 1994: 2100.0}
PLAIN = "year,catch\n1990,1200.5\n1991,0\n1992,950\n1993,1234567.25\n1994,2100\n"
ROWS = PLAIN.splitlines()[1:]


def catches(source, **layout):
    table, column = catch_column(read_table(source, Layout(**layout)))
    return yearly(table, [column])[column].to_dict()


TEXTS = {
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "    "),
    "tabs and spaces": "Year\tCatch\n"
    + "\n".join(r.replace(",", "\t" if k % 2 else "   ") for k, r in enumerate(ROWS)),
    "padding tabs": "Year\t\tCatch\n"
    + "\n".join(r.replace(",", "\t" * (1 + k % 2)) for k, r in enumerate(ROWS)),
    "pipes": PLAIN.replace(",", " | "),
    "semicolons, decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "spaces, decimal comma": PLAIN.replace(",", " ").replace(".", ","),
    "German": "Jahr;Fang (t)\n1990;1.200,5\n1991;0\n1992;950\n1993;1.234.567,25\n1994;2.100\n",
    "French": (
        "Ann\u00e9e;Captures\n1990;1\u202f200,5\n1991;0\n"
        "1992;950\n1993;1\u00a0234\u00a0567,25\n1994;2 "
        "100\n"
    ),
    "Swiss": "year;catch\n1990;1'200.5\n1991;0\n1992;950\n1993;1'234'567.25\n1994;2'100\n",
    "quoted thousands": (
        'year,catch\n1990,"1,200.5"\n1991,0\n1992,950\n1993,"1,234,567.25"\n1994,"2,100"\n'
    ),
    "Excel's hint": "sep=;\n" + PLAIN.replace(",", ";"),
    "upper case": PLAIN.upper(),
    "titles": 'Table 2. Landings, 1990 to 1994\n"Source: the ""blue"" book",\n\n' + PLAIN,
    "a title with numbers": "Updated,2024,3\n" + PLAIN,
    "units": PLAIN.replace("catch\n", "catch\n,(tonnes)\n"),
    "comments": '# 5" mesh, year by year\n'
    + PLAIN.replace("1992,950\n", "# revised 1999, 12\n1992,950  # low\n"),
    "header in a comment": "# Catches. Used in 2005\n# year catch\n"
    + "\n".join(ROWS).replace(",", " "),
    "blank rows": PLAIN.replace("\n", "\n\n,\n"),
    "totals": PLAIN + "Total,1238817.75\nSource: survey,\n",
    "unlabelled totals": PLAIN + ",1238817.75\n",
    "unsorted": "year,catch\n" + "\n".join(ROWS[::-1]),
    "seasons": "season,catch\n" + "\n".join(f"{y}-{(y + 1) % 100},{c}" for y, c in CATCHES.items()),
    "dates": "date,catch\n" + "\n".join(f"31/12/{y},{c}" for y, c in CATCHES.items()),
    "no header": "\n".join(ROWS),
    "columns swapped": "landings,yr\n" + "\n".join(f"{c},{y}" for y, c in CATCHES.items()),
    "R row names": '"","year","catch"\n' + "\n".join(f'"{k + 1}",{r}' for k, r in enumerate(ROWS)),
    "R table": '"year" "catch"\n'
    + "\n".join(f'"{k + 1}" {r.replace(",", " ")}' for k, r in enumerate(ROWS)),
    "other columns": "year,effort,catch,cpue,note,,\n"
    + "\n".join(f'{y},3,{c},1.5,"a, b",,' for y, c in CATCHES.items()),
    "years across": "year,"
    + ",".join(map(str, CATCHES))
    + "\ncatch,"
    + ",".join(map(str, CATCHES.values())),
    "full-width digits": PLAIN.replace("950", "\uff19\uff15\uff10"),
    "blank last year": PLAIN + "1995,NA\n",
}


@pytest.mark.parametrize("how", TEXTS)
def test_text_reads_the_same_however_it_was_typed(write, how):
    assert catches(write("catch.txt", TEXTS[how])) == CATCHES


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac_roman"]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, line_end):
    text = ("Pr\u00e9cis\n" + PLAIN).replace("\n", line_end)
    assert catches(write("catch.csv", text.encode(encoding))) == CATCHES


def test_a_stray_byte_leaves_utf8_labels_whole(write):
    data = "# \x01\nyear,V\u00e4ster\u00f6 \u00e5\n1990,1\n".encode().replace(b"\x01", b"\xff")
    assert read_table(write("catch.csv", data), Layout()).columns[1] == "V\u00e4ster\u00f6 \u00e5"


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
def test_workbooks(tmp_path, suffix):
    rows, path = (
        [["Landings", ""], ["", ""], ["Year", "Catch"], *map(list, CATCHES.items()), ["TOTAL", 1]],
        tmp_path / f"catch.{suffix}",
    )
    if suffix == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("data")
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                sheet.write(r, c + 1, cell)
        book.save(path)
    else:
        with pd.ExcelWriter(path, engine="odf" if suffix == "ods" else "openpyxl") as book:
            pd.DataFrame(["Read me"]).to_excel(book, sheet_name="notes", header=False, index=False)
            pd.DataFrame(rows).to_excel(
                book, sheet_name="data", header=False, index=False, startcol=1
            )
    assert catches(path) == CATCHES


def test_two_sheets_of_numbers_are_a_question(tmp_path):
    frame = pd.read_csv(io.StringIO(PLAIN))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        frame.assign(catch=1).to_excel(book, sheet_name="North", index=False)
        frame.to_excel(book, sheet_name="South", index=False)
    with pytest.raises(InputError, match=r"North, South.*`sheet"):
        catches(tmp_path / "book.xlsx")
    assert catches(tmp_path / "book.xlsx", sheet="south") == CATCHES


def test_dataframes():
    frame = pd.read_csv(io.StringIO(PLAIN))
    dated = frame.assign(year=[datetime.date(year, 1, 1) for year in CATCHES])
    for source in (
        frame,
        frame.set_index("year"),
        pd.Series(CATCHES),
        dated,
        frame.astype(str),
        frame[::-1],
    ):
        assert catches(source) == CATCHES


@pytest.mark.parametrize(
    ("text", "said", "answer", "expected"),
    [
        (
            "year,catch\n1990,1\n1992,3\n",
            "no row for 1991.*`missing=",
            {"missing": "zero"},
            [1, 0, 3],
        ),
        (
            "year,catch\n1990,1\n1991,\n1992,3\n",
            "row 3.*1991 is missing",
            {"missing": "zero"},
            [1, 0, 3],
        ),
        (
            "year,catch\n1990,1\n1991,2\n1991,3\n",
            "rows 3, 4.*`repeated=",
            {"repeated": "sum"},
            [1, 5],
        ),
        (
            "year;catch\n1990;1,234\n1991;2,345\n",
            "row 2.*two ways.*`decimal",
            {"decimal": "comma"},
            [1.234, 2.345],
        ),
        ("year\tcatch\n1990\t1.234\n1991\t2.345\n", "two ways", {"decimal": "comma"}, [1234, 2345]),
        (
            "year,cod,ling\n1990,1,2\n1991,3,4\n",
            "cod, ling.*`column`",
            {"stock": "Ling"},
            [2, 4],
        ),
        (
            'Stock,yr,ct,bt\n"a b",1990,1,"NA"\nc,1990,5,2\nc,1991,6,2\n',
            "2 stocks: a b, c.*`stock",
            {"stock": "c"},
            [5, 6],
        ),
        (
            "from,to,catch\n1990,1991,1\n1991,1992,2\n1992,1993,3\n".replace(
                "from,to", "year_a,year_b"
            ),
            "`year_column",
            {"year_column": "year_a"},
            [1, 2, 3],
        ),
    ],
)
def test_an_open_question_is_asked_and_its_flag_settles_it(write, text, said, answer, expected):
    path = write("catch.csv", text)
    with pytest.raises(InputError, match=said):
        catches(path)
    assert list(catches(path, **answer).values()) == expected


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("year,catch\n1990,1\n1991,-2\n", "row 3.*negative"),
        ("year,catch\n1990,1\n1991,2*\n1992,4\n", "row 3.*not a number"),
        ("year,catch\n1990,1\n1991,inf\n1992,4\n", "row 3.*not a number"),
        ("year,catch\n1990,1\n199l,2\n1992,4\n", "row 3.*not a year"),
        ("year,catch\n199O,1\n1991,2\n1992,4\n", "row 2.*not a year"),
        ("year,catch\n1990,1\n1991,2\n1992-1999,4\n", "row 4.*not a year"),
        ("year,catch\n1990,1,200\n1991,950\n", "row 2 has 3 cells"),
        ("year catch cpue\n1990 1 2\n1991 2\n", "row 3 has 2 cells"),
        ("year,catch,Catch\n1990,1,2\n1991,1,2\n", "several columns"),
        ("year,catch,catch\n1990,1,2\n1991,1,2\n", "several columns|Rename one"),
        ("1990;1;2\n1991;3;4\n", "column2, column3"),
        ("", "no rows"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x89PNG\0\1\2\3 and more bytes", "not readable text"),
    ],
)
def test_a_broken_table_is_refused_with_its_row(write, content, said):
    with pytest.raises(InputError, match=said):
        catches(write("catch.csv", content))


@given(
    st.lists(st.integers(0, 10**9), min_size=2, max_size=8),
    st.integers(0, 3),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([".", ",", ".,", ",.", ", "]),
)
def test_numbers_are_read_right_or_asked_about(tmp_path_factory, wholes, places, separator, marks):
    values = [whole / 10**places for whole in wholes]
    written = [
        format(v, f",.{places}f").translate({ord("."): marks[0], ord(","): marks[1:]})
        for v in values
    ]
    path = tmp_path_factory.mktemp("tables") / "catch.csv"
    path.write_text(
        f"year{separator}catch\n"
        + "".join(f'{1990 + k}{separator}"{w}"\n' for k, w in enumerate(written))
    )
    # A comma-separated file is taken to use a decimal point, unless its numbers show otherwise.
    if separator == "," and marks[0] == ",":
        return
    try:
        assert list(catches(path).values()) == pytest.approx(values)
    except InputError as error:
        assert "two ways" in str(error)
