"""Cells that a workbook holds, but that are not the numbers they seem."""

import re
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

import bioecon
from bioecon import InputError

SCHAEFER = bioecon.load("schaefer")


def xlsx(path, change):
    book = openpyxl.Workbook()
    for row in [("year", "catch"), (2001, 100), (2002, 103), (2003, 105)]:
        book.active.append(row)
    change(book.active)
    book.save(path / "c.xlsx")
    return path / "c.xlsx"


def formatted(cells):
    def change(sheet):
        for cell in cells.split():
            sheet[cell].number_format = "yyyy-mm-dd"

    return change


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (formatted("B3"), "row 3, column 'catch': this is the date 1900-04-12"),
        (formatted("B2 B3 B4"), "row 2.*Format the cell as a number"),
        (formatted("A2 A3 A4"), "years that are formatted as dates"),
        (lambda sheet: sheet.cell(3, 2, "#DIV/0!"), "row 3.*formula gives #DIV/0!"),
        (lambda sheet: sheet.cell(4, 2, "#REF!"), "row 4.*formula gives #REF!"),
        (lambda sheet: sheet.cell(3, 2, "=B2+3"), "row 3.*no stored value"),
        (lambda sheet: sheet.cell(3, 2, True), "row 3.*not a number"),
        (lambda sheet: sheet.cell(1_048_576, 16_384, "x"), "row 1,048,576, column 16,384.*stray"),
    ],
)
def test_an_xlsx_cell_is_refused_with_its_place(tmp_path, change, said):
    with pytest.raises(InputError, match=said):
        SCHAEFER.with_catches(xlsx(tmp_path, change), missing="zero", repeated="sum")


def test_faults_that_do_not_touch_the_catches_are_harmless(tmp_path):
    def change(sheet):
        sheet.cell(3, 5, "#DIV/0!")
        sheet.cell(1_048_576, 16_384).number_format = "0.0"  # formatted, but empty
        sheet.parent.create_sheet("junk").cell(1_048_576, 16_384, 1)

    problem = SCHAEFER.with_catches(xlsx(tmp_path, change), sheet="sheet")
    assert problem.simulate().table["C"][:3].tolist() == [100, 103, 105]


def test_a_failed_formula_in_an_xls_file(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for r, row in enumerate([("year", "catch"), (2001, 1), (2002,), (2003, 2)]):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "c.xls")
    with pytest.raises(InputError, match=r"row 3.*#DIV/0!"):
        SCHAEFER.with_catches(tmp_path / "c.xls", missing="zero")


@pytest.mark.parametrize(
    ("cell", "said"),
    [
        ('office:value-type="string" office:string-value=""><text:p>#DIV/0!</text:p>', "#DIV/0!"),
        (
            'table:number-columns-repeated="9000000" office:value-type="float" office:value="1">',
            "stray",
        ),
    ],
)
def test_faults_in_an_ods_file(tmp_path, cell, said):
    pd.DataFrame({"year": [2001, 2002, 2003], "catch": [1, 77, 2]}).to_excel(
        tmp_path / "a.ods", index=False, engine="odf"
    )
    with (
        zipfile.ZipFile(tmp_path / "a.ods") as old,
        zipfile.ZipFile(tmp_path / "b.ods", "w") as new,
    ):
        for name in old.namelist():
            pattern = rb'(?<=<table:table-cell )[^>]*"77".*?(?=</table:table-cell>)'
            new.writestr(name, re.sub(pattern, cell.encode(), old.read(name)))
    with pytest.raises(InputError, match=said):
        SCHAEFER.with_catches(tmp_path / "b.ods", missing="zero")
