import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from surveymiss import DataError, DataWarning, read_table


def workbook(columns, **options):
    """`columns` has, for each name, a number format and the values."""
    with xlsxwriter.Workbook(content := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        for index, (name, (shown_as, cells)) in enumerate(columns.items()):
            sheet.write(0, index, name)
            sheet.write_column(1, index, cells, book.add_format({"num_format": shown_as}))
    return content.getvalue()


def zipped(parts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


def test_a_workbook_keeps_every_digit_and_its_text(read, values):
    frame = pd.DataFrame(
        {"area": ["04", "1"], "x": [np.pi * 1e-12, 1.234], "typed": ["1,5", 2.125], "ok": [True, False]}
    )
    with pd.ExcelWriter(path := read.folder / "book.xlsx", engine="xlsxwriter") as book:
        frame.assign(day=pd.Timestamp(2020, 2, 3)).to_excel(
            book, sheet_name="data", index=False, startrow=2, startcol=1
        )
        frame.head(1).to_excel(book, sheet_name="notes")
    with pytest.raises(DataError, match="table="):
        read_table(path)
    found = read_table(path, table="data")
    assert found["x"].tolist() == pytest.approx(frame["x"].tolist(), rel=1e-15, abs=0)
    assert values(found.drop(columns="x")) == {
        "area": ["04", "1"],
        "typed": [1.5, 2.125],
        "ok": [True, False],
        "day": [pd.Timestamp(2020, 2, 3)] * 2,
    }


def test_durations_and_times_of_day(read, values):
    columns = {
        "id": ("0", [1, 2]),
        "worked": ("[h]:mm:ss", [1.25, 70.5]),
        "late": ("[h]:mm", [None, 2]),
        "start": ("hh:mm", [0.5, 0.25]),
        "day": ("yyyy-mm-dd hh:mm", [45_000.5, 2_958_465]),
    }
    found = values(read(workbook(columns)))
    assert found["worked"] == [pd.Timedelta(hours=30), pd.Timedelta(days=70.5)]
    assert found["late"] == [None, pd.Timedelta(days=2)]
    assert found["start"] == [pd.Timedelta(hours=12), pd.Timedelta(hours=6)]
    assert list(map(str, found["day"])) == ["2023-03-15 12:00:00", "9999-12-31 00:00:00"]


@pytest.mark.parametrize(("from_1904", "day"), [(True, "2024-03-15"), (False, "2020-03-14")])
def test_the_first_day_of_a_workbook_that_excel_has_saved(read, from_1904, day):
    with zipfile.ZipFile(io.BytesIO(workbook({"day": ("yyyy-mm-dd", [43_904])}, date_1904=from_1904))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    added = b'<extLst><ext uri="x" xmlns:x15="y"><x15:workbookPr chartTrackingRefBase="1"/></ext></extLst></workbook>'
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(b"</workbook>", added)
    assert read(zipped(parts))["day"].tolist() == [pd.Timestamp(day)]


@pytest.mark.parametrize("lacking", ["", "mimetype", "META-INF/manifest.xml"])
def test_opendocuments_times(read, values, lacking):
    def row(*cells):
        cell = '<table:table-cell office:value-type="{0}" office:{0}-value="{1}"><text:p>x</text:p></table:table-cell>'
        return f"<table:table-row>{''.join(cell.format(*each) for each in cells)}</table:table-row>"

    rows = row(("string", "worked"), ("string", "day"))
    rows += row(("time", "PT30H00M00S"), ("date", "2020-02-03"))
    rows += row(("time", "-PT01H02M03.5S"), ("date", "2020-02-03T04:05:06"))
    table = f'<table:table table:name="a">{rows}</table:table>'
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>",
    }
    parts.pop(lacking, None)
    assert values(read(zipped(parts), "a.ods")) == {
        "worked": [pd.Timedelta(hours=30), -pd.Timedelta(seconds=3723.5)],
        "day": [pd.Timestamp(2020, 2, 3), pd.Timestamp("2020-02-03 04:05:06")],
    }


def test_an_empty_workbook_and_a_cut_one(read):
    with pytest.raises(DataError, match="is empty"):
        read(workbook({}), "a.xlsx")
    with pytest.raises(DataError, match="cut short"):
        read(workbook({"a": ("0", [1])})[:-200], "a.xlsx")


def test_a_formula_that_failed_is_not_quietly_missing(read, values):
    def with_error(error):
        with xlsxwriter.Workbook(content := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            sheet.write_column(0, 0, ["id", 1, 2])
            sheet.write_column(0, 1, ["y", 1.5])
            sheet.write_formula(2, 1, "=1/0", value=error)
        return values(read(content.getvalue(), "a.xlsx"))["y"]

    assert with_error("#N/A") == with_error("#NULL!") == [1.5, None]
    with pytest.warns(DataWarning, match="in 1 cell .in rows 2,"):
        assert with_error("#DIV/0!") == [1.5, None]


def test_excels_day_60_is_no_day(read, values):
    with pytest.warns(DataWarning, match="29 February 1900.*in rows 2,"):
        found = read(workbook({"id": ("0", [59, 60, 61]), "day": ("yyyy-mm-dd", [59, 60, 61])}))
    assert values(found) == {"id": [59, 60, 61], "day": [pd.Timestamp(1900, 2, 28), None, pd.Timestamp(1900, 3, 1)]}
    assert read(workbook({"day": ("yyyy-mm-dd", [60])}, date_1904=True))["day"][0] == pd.Timestamp(1904, 3, 1)


@pytest.mark.parametrize(("folder", "is_absolute"), [("", False), ("book/data/", False), ("book/", True)])
def test_parts_that_are_not_in_their_usual_place(read, folder, is_absolute):
    content = workbook({"name": ("@", ["Ann", "Bo"]), "day": ("yyyy-mm-dd", [43_904, 43_905])}, date_1904=True)

    def moved(text):
        return text.replace("xl/", folder).replace("workbook.xml", "main.xml").replace("sharedStrings.xml", "words.xml")

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {moved(name): moved(archive.read(name).decode()) for name in archive.namelist()}
    index = f"{folder}_rels/main.xml.rels"
    parts[index] = parts[index].replace('Target="', f'Target="/{folder}' if is_absolute else 'Target="')
    pd.testing.assert_frame_equal(read(zipped(parts), "a.xlsx"), read(content))
