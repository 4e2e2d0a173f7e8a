import io
import zipfile

import openpyxl
import pytest

from fairmeter import InputError, Link

LINKS = [["From", "To", "Capacity\n(Gbit/s)"], ["a", "b", 1.125], ["b", 7, 40]]
FLOWS = [["src", "dst", "bandwidth"], ["a", "b", 3]]


def workbook(edit=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(book.worksheets[0])
    book.save(file := io.BytesIO())
    return file.getvalue()


def rewritten(data, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as parts, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as book:
        assert any(old in parts.read(name) for name in parts.namelist())
        for name in parts.namelist():
            book.writestr(name, parts.read(name).replace(old, new))
    return file.getvalue()


def test_one_sheet(links):
    data = rewritten(workbook(Net=LINKS), b'ref="A1:C3"', b'ref="A1"')  # a wrong size, as some programs state it
    scenario = links(data, "X.XLSX")
    assert scenario.network.links == (Link("a", "b", 1125), Link("b", "7", 40_000)) and not scenario.warnings


def test_sheets(links, flows):
    data = workbook(Notes=[["Read me"]], Demands=FLOWS, Links=LINKS, Night=[[None, "a", "b"], ["b", 2]], Empty=[])
    scenario = links(data, "x.xlsx")
    assert len(scenario.network.links) == 2
    assert scenario.warnings[0].startswith("x.xlsx: the sheet Links is read, and not Notes, Demands, Night;")
    assert flows(data, "x.xlsx")[0] == {"ab": 3}
    assert flows(data, "x.xlsx,sheet=night") == flows(data, "x.xlsx,sheet=4") == ({"ba": 2}, "")
    with pytest.raises(InputError, match="no sheet is called 'Nihgt'; did you mean Night"):
        flows(data, "x.xlsx,sheet=Nihgt")


def test_cells_count_as_they_are_shown(links):
    def edit(sheet):
        sheet["C2"].number_format = '0.0 "Gbit/s"'
        sheet["B3"].number_format = "000"
        sheet.merge_cells("A2:A3")
        sheet.merge_cells("C2:C3")

    data = workbook(edit, Net=[["from", "to", "capacity"], ["a", "b", 2.5], [None, 7, None]])
    assert links(data, "x.xlsx").network.links == (Link("a", "b", 2500), Link("a", "007", 2500))


def test_a_formula_needs_its_value(links):
    data = workbook(Net=[LINKS[0], ["a", "b", "=2*2"]])
    with pytest.raises(InputError, match=r"x\.xlsx\[Net\]:2: the formula in C2 has no value"):
        links(data, "x.xlsx")
    assert links(rewritten(data, b"</f><v />", b"</f><v>4</v>"), "x.xlsx").network.links == (Link("a", "b", 4000),)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: workbook(Net=[*LINKS, ["a", "c", "#DIV/0!"]]),
            r"\[Net\]:4: capacity: #DIV/0! is a spreadsheet's error",
        ),
        (lambda: workbook(Net=[*LINKS, ["a", "c", "1,500"]]), r"\[Net\]:4: capacity: 1,500 is ambiguous"),
        (lambda: workbook(Net=[]), r"\[Net\]: it is empty"),
        (lambda: workbook(Net=LINKS)[:500], ": this is not an .xlsx workbook"),
        (lambda: rewritten(workbook(Net=LINKS), b"</sheetData>", b"<"), ": this is not an .xlsx workbook"),
        (lambda: rewritten(workbook(Net=LINKS), b"</sheetData>", b" " * 2**26), ": it unpacks to more than"),
        (lambda: rewritten(workbook(Net=LINKS), b"</row>", b"<c></c>" * 340_000 + b"</row>"), ": it has more cells"),
        (lambda: rewritten(workbook(Net=LINKS), b"</cellXfs>", b"<xf/>" * 300_000), ": it has more cells or styles"),
        (lambda: rewritten(workbook(Net=LINKS), b'<row r="3"', b'<row r="99999999999"'), r"\[Net\]: it has more cells"),
        (lambda: rewritten(workbook(Net=LINKS), b"<worksheet", b"<!DOCTYPE a []><worksheet"), ": .* has a DOCTYPE"),
    ],
)
def test_bad_workbooks(links, make, message):
    with pytest.raises(InputError, match=rf"^x\.xlsx{message}"):
        links(make(), "x.xlsx")
