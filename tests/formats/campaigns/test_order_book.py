"""Parents, goals, open ends, monthly caps, several frequency caps and holds."""

import re
from datetime import datetime

import pytest
from msgspec.structs import replace

from pipeline.engine.bounds import DAY_MS, HOUR_MS
from pipeline.engine.campaign import FrequencyCap
from pipeline.formats.campaigns import describe_change
from tests.commands import ROOT


def tree(**parents):
    rows = (f"{name},10,2026-03-02,2026-03-09,{parent}\n" for name, parent in parents.items())
    return "id,budget,start,end,parent\n" + "".join(rows)


@pytest.mark.parametrize(
    ("column", "text", "field", "value"),
    [
        ("budget", "None", "budget_micros", None),
        ("end", "none", "end_ms", None),
        ("monthly_cap", "$2,500.50", "monthly_cap_micros", 2_500_500_000),
        *[("goal", text, "goal", 25_000) for text in ("25000", "25,000", "25.000", "25 000", "2.5E+04")],
        ("goal", "25000.0", "goal", 25_000),
        ("priority", "16", "priority", 16),
        ("hold", "6h", "hold_ms", 6 * HOUR_MS),
        ("hold", "30 days", "hold_ms", 30 * DAY_MS),
        ("pacing", "front", "pacing", "front"),
        ("billing", "click", "billing", "click"),
        ("parent", "none", "parent", None),
        ("frequency_cap", "7/flight", "frequency_cap", FrequencyCap(7, None)),
        ("frequency_cap", "2/1h; 2/60m;", "frequency_cap", FrequencyCap(2, HOUR_MS)),
        (
            "frequency_cap",
            "9/flight;2/1h",
            "frequency_cap",
            (FrequencyCap(2, HOUR_MS), FrequencyCap(9, None)),
        ),
    ],
)
def test_a_term_is_read(read, one_row, column, text, field, value):
    assert getattr(read(one_row(**{column: text}))[0], field) == value


@pytest.mark.parametrize(
    ("column", "good", "bad", "cause"),
    [
        ("goal", "5", "0", "whole number from 1"),
        ("goal", "5", "2.5", "whole number"),
        ("goal", "5", "$500", "whole number"),
        ("priority", "1", "17", "from 1 to 16"),
        ("hold", "1h", "31d", "30 days"),
        ("hold", "1h", "6", "such as 30m"),
        ("monthly_cap", "", "lots", "not an amount"),
        ("end", "none", "", "write none"),
        ("budget", "none", "-", "not an amount"),
        ("frequency_cap", "", ";".join(f"{n}/{n}h" for n in range(1, 10)), "limit of 8"),
    ],
)
def test_a_bad_term_names_its_row(read, refusal, one_row, column, good, bad, cause):
    stored = read(tree(a="", b=""))
    _, fault = refusal(f"id,{column}\na,{good}\nb,{bad}\n", stored).splitlines()
    assert f"row 3, column {column}:" in fault and cause in fault


def test_a_parent_may_come_later_in_the_file_or_be_stored(read):
    stored = read(tree(order="brand", brand=""))
    assert [each.parent for each in stored] == ["brand", None]
    assert read(tree(line="order"), stored)[0].parent == "order"
    assert read("id,parent\norder,\n", stored)[0].parent is None


@pytest.mark.parametrize(
    ("stored", "file", "faults"),
    [
        ("", tree(a="a"), ["row 2, column parent: makes a cycle: 'a' under 'a'."]),
        (
            "",
            tree(a="b", b="a", c="a"),
            ["row 2, column parent: makes a cycle", "row 3, column parent: makes"],
        ),
        ("", tree(brand="", a="brand", b="brnad"), ["row 4, column parent: 'brnad' is not the id of a row"]),
        (
            "",
            tree(a="", b="a", c="b", d="c"),
            ["row 5, column parent: makes more than the limit of 3 levels"],
        ),
        (tree(a="", b="a"), "id,parent\na,b\n", ["row 2, column parent: makes a cycle: 'a' under 'b' under"]),
        (tree(a="", b="a", c="b", top=""), "id,parent\nc,b\n", []),
        (tree(a="", b="a", c="b", top=""), "id,parent\ntop,\na,top\n", ["row 3, column parent: makes more"]),
        (tree(a="", b="a", c="b", top=""), "id,parent\na,top\nc,a\n", []),
        ("id,house\nh,true\n", tree(a="h"), ["row 2, column parent: 'h' is a house campaign"]),
        (
            tree(a="", b="a"),
            "id,house\na,true\n",
            ["row 2, column house: a house campaign cannot be a parent"],
        ),
        ("", "id,house,goal\nh,true,50\n", ["row 2, column goal: a house campaign"]),
        ("", "id,house,monthly_cap,billing\nh,true,5,click\n", ["column monthly_cap", "column billing"]),
    ],
)
def test_the_tree_is_checked_as_it_would_be_after_the_edit(read, refusal, stored, file, faults):
    before = read(stored) if stored else []
    if not faults:
        assert len(read(file, before)) == file.count("\n") - 1
        return
    for line, fault in zip(refusal(file, before).splitlines()[1:], faults, strict=True):
        assert fault in line


def test_a_parent_in_the_wrong_case_is_pointed_out(refusal):
    assert "Did you mean 'Brand'?" in refusal(tree(Brand="", a="Brand", b="BRAND"))


def test_the_manuals_files_load_with_no_warning(read, caplog):
    manual = (ROOT / "docs/campaigns.md").read_text(encoding="utf-8")
    assert [len(read(file)) for file in re.findall(r"```csv\n(.*?)```", manual, re.DOTALL)] == [1, 3]
    assert caplog.messages == []


def test_a_stored_cycle_can_be_mended_and_blocks_no_other_edit(read):
    a, b = read(tree(a="", b="a"))
    stored = [replace(a, parent="b"), b]
    assert read(tree(c=""), stored)[0].id == "c"
    assert read("id,parent\na,\n", stored) == [a]


@pytest.mark.parametrize(
    ("column", "text"), [("goal", "awareness"), ("priority", "High"), ("hold", "no"), ("parent", "Acme Inc")]
)
def test_a_column_that_only_shares_a_name_is_ignored_with_a_warning(read, one_row, caplog, column, text):
    assert read(one_row(**{column: text})) == read(one_row())
    [warning] = caplog.messages
    assert f"column {column} is ignored" in warning and "row 2" in warning


@pytest.mark.parametrize("column", ["goal", "parent"])
def test_what_may_be_the_only_limit_of_a_row_is_never_ignored(refusal, one_row, column):
    assert f"row 2, column {column}" in refusal(one_row(budget="none", **{column: "5k"}))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"end": "none", "goal": "500"}, "column goal: 'shoes' has a goal and no end"),
        ({"end": "none"}, "column budget: 'shoes' has a budget and no end"),
        ({"hold": "2h"}, "its hold does nothing"),
        ({"priority": "3"}, "its priority does nothing"),
        ({"parent": "brand"}, "goes outside its parent's"),
        ({"end": "none", "pacing": "asap"}, None),
        ({"end": "none", "monthly_cap": "5"}, None),
        ({"end": "none", "goal": "500", "parent": "brand"}, None),
        ({"hold": "2h", "billing": "click", "priority": "3", "goal": "500"}, None),
    ],
)
def test_a_term_that_cannot_do_what_it_seems_to_is_warned_of(read, one_row, caplog, cells, words):
    read(one_row(**cells), read(tree(brand="")))
    assert [words in warning for warning in caplog.messages] == ([True] if words else [])


def test_shortening_a_parent_warns_once_of_its_stored_children(read, caplog):
    read("id,end\nbrand,2026-03-05\n", read(tree(brand="", a="brand", b="brand")))
    [warning] = caplog.messages
    assert "row 2: 'a' has a flight" in warning and "And 1 more" in warning


@pytest.mark.parametrize(("start", "year"), [("2031-03-02", 2061), ("1990-03-02", 2056)])
def test_an_open_end_has_thirty_years_of_offsets_which_campaigns_share(read, start, year):
    a, b = read("id,budget,start,end,timezone\n" + "".join(f"{n},1,{start},none,Europe/Oslo\n" for n in "ab"))
    assert a.utc_offsets is b.utc_offsets
    midnight_ms = int(datetime.fromisoformat(f"{year}-07-01T00:00+02:00").timestamp() * 1000)
    assert a.local_day(midnight_ms) == a.local_day(midnight_ms - 1) + 1


def test_a_change_names_the_defaults_that_it_leaves(read, one_row):
    (old,) = read(one_row())
    (new,) = read("id,budget,goal,priority,hold\nshoes,none,900,2,24h\n", [old])
    changes = ["budget: 100.00 -> none", "goal: none -> 900", "priority: 8 -> 2", "hold: 30m -> 24h"]
    assert describe_change(old, new) == changes
