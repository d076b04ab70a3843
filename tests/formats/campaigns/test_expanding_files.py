"""Small campaigns files that stand for a great deal of data."""

import gzip
import io
import zipfile

import openpyxl
import pytest

MIB = 1 << 20
HEADER = "id,budget,start,end"
ROW = "shoes,5,2026-03-02,2026-03-19"
CLEAN = f"{HEADER}\n{ROW}\n"


def xlsx(rows=(HEADER, ROW), merge=None, **cells):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row.split(","))
    for reference, value in cells.items():
        workbook.active[reference] = value
    if merge:
        workbook.active.merged_cells.add(merge)
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()


def xlsx_with(*xml):
    """The clean workbook, with more XML after its rows."""
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(xlsx())) as source,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy,
    ):
        for member in source.namelist():
            before, end, after = source.read(member).partition(b"</sheetData>")
            with copy.open(member, "w") as target:
                target.writelines([before, *(xml if end else ()), end, after])
    return file.getvalue()


def gzipped(start, filler, mebibytes):
    return gzip.compress(start.encode()) + gzip.compress(filler * (MIB // len(filler))) * mebibytes


@pytest.mark.parametrize("reference", ["S1048576", "XFD1048576", "F3"])
def test_a_stray_cell_in_a_workbook_is_ignored(read, reference):
    assert read(xlsx(**{reference: "x"})) == read(CLEAN)


def test_a_stray_cell_in_text_is_ignored_but_a_shifted_campaign_is_not(read, refusal):
    assert read(CLEAN + ",,,,,x\n") == read(CLEAN)
    assert "row 3, column E: 'shoes' is under no heading" in refusal(f"{CLEAN},,,,{ROW}\n")


def test_a_far_cell_under_a_heading_is_a_fault_in_its_own_row(refusal):
    assert "row 1048576, column id" in refusal(xlsx(B1048576=5))


def test_a_merge_to_the_last_row_fills_only_the_campaigns(read):
    rows = [HEADER + ",daily_cap", ROW + ",2", ROW.replace("shoes", "hats")]
    assert [c.daily_cap_micros for c in read(xlsx(rows, merge="E2:E1048576"))] == [2_000_000] * 2


def test_cells_keep_their_places_when_there_are_many(read):
    rows = [HEADER, *(f"<{n}&é,{n},2026-03-02,2026-03-19" for n in range(191))]
    assert read(xlsx(rows)) == read("\n".join(rows))


def test_cells_that_state_no_place_follow_those_before_them(read):
    cells = "".join(f'<c t="inlineStr"><is><t>{cell}</t></is></c>' for cell in ROW.split(",")[1:])
    row = f'<row><c t="inlineStr"><is><r><t>ha</t></r><r><t>ts</t></r></is></c>{cells}<c/></row>'
    assert read(xlsx_with(row.encode())) == read(CLEAN + ROW.replace("shoes", "hats"))


TOO_LARGE = {
    "52 million empty cells in a row": (
        lambda: xlsx_with(b"<row>", *[b"<c/>" * 1_000_000] * 52, b"</row>"),
        "the sheet 'Sheet' passes the limit of 20,000,000 XML tags",
    ),
    "a wide workbook row": (
        lambda: xlsx_with(b"<row>", b"<c/>" * 20_000, b"</row>"),
        "more columns than the limit of 16,384 at row 3",
    ),
    "112 MiB of blank lines": (lambda: gzipped(CLEAN, b"\n", 112), "117,440,514 lines, over the limit"),
    "112 MiB of commas": (lambda: gzipped(CLEAN, b",", 112), "limit of 30,000,000 cells at line 3"),
    "a wide row": (lambda: CLEAN + "x," * 20_000, "more columns than the limit of 16,384 at row 3"),
    "many keys": (
        lambda: '{"id": "a", ' + ", ".join(f'"k{n}": 1' for n in range(20_000)) + "}",
        "more columns than the limit of 16,384 at row 1",
    ),
    "millions of JSON values": (lambda: gzipped("", b"[]", 16), "more campaigns than the limit"),
    "a long JSON cell": (
        lambda: '{"id": "a", "dayparts": "' + "mon;" * 40_000 + '"}',
        "limit of 131,072 characters at row 1 (id 'a'), column dayparts",
    ),
    "a huge JSON list": (lambda: gzipped("[", b"1,", 112), "takes more than 768 MiB of memory"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_file_that_expands_too_far_is_refused_with_its_cause(refusal, name):
    make, cause = TOO_LARGE[name]
    assert cause in refusal(make())


def test_a_sheet_saved_as_text_with_all_its_empty_rows_loads(read):
    assert read(CLEAN + ",,,\r\n" * (MIB - 2)) == read(CLEAN)


def test_a_large_file_reads_as_a_small_one_does(read, one_row):
    small = one_row(frequency_cap="2/24h", timezone="Europe/Vienna", dayparts="mon-fri", daily_cap="5")
    assert read(small + "\n" * MIB) == read(small)


def test_an_ods_workbook_is_read_in_place_and_its_stray_cell_ignored(read):
    def row(text):
        cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        return f"<table:table-row>{''.join(map(cell.format, text.split(',')))}</table:table-row>"

    table = f'<table:table table:name="Plan">{row(HEADER)}{row(ROW)}{row(",,,,,x")}</table:table>'
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{table}</office:spreadsheet>")
    assert read(file.getvalue()) == read(CLEAN)
