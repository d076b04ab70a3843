"""Files as people save them."""

import gzip
import io
import json
import subprocess
import sys
from datetime import date, datetime
from pathlib import Path

import click
import openpyxl
import pytest
from click.testing import CliRunner

from pipeline.cli.campaign_options import campaign_file_options
from pipeline.cli.main import _add_environment_variables
from pipeline.errors import DualpaceError
from pipeline.formats.campaigns import ReadOptions, read_campaigns

CLEAN = "id,budget,start,end\ncafé,33.30,2026-03-02,2026-03-19\n"
HEADER = ["id", "budget", "start", "end"]
ROW = ["café", 33.3, date(2026, 3, 2), date(2026, 3, 19)]
OBJECT = '{"id": "café", "budget": 33.30, "start": "2026-03-02", "end": "2026-03-19"}'


def xlsx(merge=None, **sheets):
    workbook = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": "sep=;\nid;budget;start;end\ncafé;33,30 €;02.03.2026;19.03.2026\n",
    "title": '"Spring" plan, draft\n\n' + CLEAN + ",,,\n\n",
    "headings": " ID ,Budget (EUR),START,End,Time Zone,Notes\ncafé,33.30,2026-03-02,2026-03-19,,ask Jo\n",
    "padded quotes": 'id,budget,start,end\n "café" , "33.30" ,2026-03-02,2026-03-19\n',
    "row numbers": ",id,budget,start,end\n0,café,33.30,2026-03-02,2026-03-19\n",
    "total": CLEAN + "Total,33.30,,\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "json list": f"[{OBJECT}]",
    "json document": f'{{"campaigns": [{OBJECT}]}}',
    "json lines": OBJECT + "\n",
    "xlsx": xlsx(Notes=[["Ask Jo"]], Plan=[["Spring"], [], HEADER, ROW]),
    "xlsx arithmetic": xlsx(Plan=[HEADER, ["café", 33.30000000000001, *ROW[2:]]]),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_reads_as_the_clean_one(read, name):
    (campaign,) = read(SAVED[name])
    assert [campaign] == read(CLEAN)
    assert (campaign.id, campaign.budget_micros) == ("café", 33_300_000)


def test_standard_input(read, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert read_campaigns(Path("-")) == read(CLEAN)


def test_a_code_page_is_asked_for_only_where_it_could_change_an_id(read, refusal, one_row):
    assert read(one_row(budget="£5", notes="Größe").encode("cp1252"))[0].budget_micros == 5_000_000
    assert "--encoding" in refusal(CLEAN.encode("cp1252"))
    assert read(CLEAN.encode("cp850"), encoding="cp850") == read(CLEAN)
    assert "not a known encoding" in refusal(CLEAN, encoding="klingon")


def test_every_fault_is_named_at_once(refusal):
    message = refusal(
        "Spring\nid,budget,start,end,notes\n"
        'a,NaN,2026-03-02,2026-03-09,"two\nlines"\n'
        "\n"
        "a,5,2026-03-02,2026-03-09\n"
        "b,5,2026-03-09,2026-03-02\n"
    )
    assert [line.split(":")[0].strip() for line in message.splitlines()[1:]] == [
        "row 3, column budget",
        "row 5 (line 6), column id",
        "row 6 (line 7), column end",
    ]


@pytest.mark.parametrize(
    ("heading", "meant"),
    [
        ("frequncy_cap", "frequency_cap"),
        ("user cap", "frequency_cap"),
        ("Daily Max", "daily_cap"),
        ("cap per month", "monthly_cap"),
        ("zone", "timezone"),
        ("stauts", "status"),
        ("paused", "status"),
        ("budget_micros", "budget"),
        ("Start Date (UTC)", "start"),
    ],
)
def test_a_near_miss_of_a_column_is_refused(refusal, one_row, heading, meant):
    assert f"Did you mean {meant}?" in refusal(one_row(**{heading: "1"}))


@pytest.mark.parametrize("heading", ["notes", "advertiser", "Campaign Name", "spend", "budget owner", "bid"])
def test_an_unrelated_column_is_ignored(read, one_row, heading):
    assert read(one_row(**{heading: "1"})) == read(one_row())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not text"),
        ("id,notes\néèê,\na".encode() + b"\xe9,", "row 3, column id: 'a\ufffd' has a character"),
        ("// draft\n[]", "not valid JSON at line 1"),
        (b"PK\x03\x04broken", "cannot be opened as a workbook"),
        ("a,5,2026-03-02,2026-03-09\n", "no header"),
        ("a,5,2026-03-02,2026-03-09\n" + CLEAN, "above the header"),
        ("id,budget,Budget\n", "appears twice"),
        ("id,start,end,budget\na,2026-03-02,2026-03-09,1,500\n", "row 2, column E"),
        ('id,budget,notes\na,5,"open\nb,6,\n', "never closed"),
        ('[{"id": "a",]', "not valid JSON at line 1"),
        ('[{"id": "a", "budget": 1, "budget": 2}]', "appears twice"),
        ('[{"id": "a", "budget": NaN}]', "row 1 (id 'a'), column budget"),
        (json.dumps([{"id": "\ud800"}]), "damaged"),
        pytest.param("[" * 100_000, "nested too deeply", id="nesting"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(refusal, content, cause):
    assert cause in refusal(content)


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(DualpaceError, match="is a directory"):
        read_campaigns(tmp_path)
    with pytest.raises(DualpaceError, match="does not exist"):
        read_campaigns(tmp_path / "missing.csv")


def test_several_sheets_of_campaigns_need_the_option(read, refusal):
    workbook = xlsx(Old=[HEADER, ["old", *ROW[1:]]], New=[HEADER, ROW])
    assert "--sheet" in refusal(workbook)
    assert "'Old', 'New'" in refusal(workbook, sheet="Newer")
    assert read(workbook, sheet="new") == read(CLEAN)


@pytest.mark.parametrize(("cell", "cause"), [("#REF!", "#REF!"), ("=B2/7", "formula with no result")])
def test_a_broken_workbook_cell_does_not_drop_a_cap(refusal, cell, cause):
    message = refusal(xlsx(Plan=[[*HEADER, "daily_cap"], [*ROW, cell]]))
    assert "row 2, column daily_cap" in message
    assert cause in message


def test_a_workbook_end_that_shows_midnight_is_not_a_whole_day(read):
    assert read(xlsx(Plan=[HEADER, [*ROW[:3], datetime(2026, 3, 20)]])) == read(CLEAN)


def test_a_cell_merged_down_holds_for_each_row(read):
    rows = [[*HEADER, "daily_cap"], [*ROW, 5], [7, *ROW[1:]]]
    campaigns = read(xlsx(Plan=rows, merge="E2:E3"))
    assert [(c.id, c.daily_cap_micros) for c in campaigns] == [("café", 5_000_000), ("7", 5_000_000)]


def test_flags_and_variables_become_read_options():
    seen = []

    @click.command()
    @campaign_file_options
    @click.argument("file")
    def command(file, read_options):
        seen.append((file, read_options))

    _add_environment_variables(command)
    CliRunner().invoke(command, ["f", "--date-order", "dmy"], env={"DUALPACE_DECIMAL": "comma"})
    assert seen == [("f", ReadOptions(date_order="dmy", decimal="comma"))]


def test_nothing_slow_is_imported():
    code = "import sys, pipeline.formats.campaigns.workbook; print({'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
