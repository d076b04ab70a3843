"""Exports apply again unchanged, and no input gets past the reader as anything but a DualpaceError."""

import csv
import io
import json

from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from pipeline.engine import bounds
from pipeline.engine.campaign import Campaign, FrequencyCap
from pipeline.errors import DualpaceError
from pipeline.formats.campaigns import write_campaigns
from pipeline.formats.campaigns.columns import COLUMNS
from pipeline.formats.campaigns.zones import utc_offsets

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
ids = st.text("ab01 '\"=+-@,;#.|[{é靴", min_size=1, max_size=6).map(str.strip).filter(bool)
amounts = st.integers(0, bounds.MAX_BUDGET_MICROS) | st.integers(0, 10**6).map(lambda n: n * 1000)
counts, periods = st.integers(1, bounds.MAX_CAP_COUNT), st.integers(1, bounds.MAX_CAP_PERIOD_MS)
caps = st.builds(FrequencyCap, counts, periods)
caps |= st.tuples(caps, st.builds(FrequencyCap, counts, st.none()))
minutes = st.integers(0, 7 * 24 * 60) | st.integers(0, 14).map(lambda n: n * 12 * 60)
times = st.integers(bounds.MIN_TIME_MS, bounds.MAX_TIME_MS) | st.sampled_from(
    [bounds.MIN_TIME_MS, bounds.MAX_TIME_MS]
)


@st.composite
def campaigns(draw):
    house = draw(st.booleans())
    start_ms, end_ms = sorted(draw(st.sets(times, min_size=2, max_size=2)))
    end_ms = draw(st.sampled_from([end_ms, None]))
    zone = draw(st.sampled_from(["UTC", "America/New_York", "Australia/Lord_Howe"]))
    edges = sorted(draw(st.sets(minutes, max_size=8)))
    return Campaign(
        id=draw(ids),
        budget_micros=draw(st.none() | amounts),
        start_ms=start_ms,
        end_ms=end_ms,
        frequency_cap=draw(st.none() | caps),
        daily_cap_micros=None if house else draw(st.none() | amounts),
        timezone=zone,
        utc_offsets=utc_offsets(zone, start_ms, end_ms),
        dayparts=tuple(zip(edges[::2], edges[1::2], strict=False)),
        pacing=draw(st.sampled_from(["even", "asap", "front"])),
        status=draw(st.sampled_from(["active", "paused"])),
        house=house,
        billing="allocation" if house else draw(st.sampled_from(["allocation", "outcome", "click"])),
        monthly_cap_micros=None if house else draw(st.none() | amounts),
        goal=None if house else draw(st.none() | st.integers(1, bounds.MAX_GOAL)),
        priority=draw(st.integers(1, bounds.LOWEST_PRIORITY)),
        hold_ms=draw(st.integers(1, bounds.MAX_HOLD_MS)),
    )


def named(*names):
    flight = {"start_ms": bounds.MIN_TIME_MS, "end_ms": bounds.MAX_TIME_MS}
    parents = [Campaign(id=name, budget_micros=0, **flight) for name in names]
    return parents + [Campaign(id=f"in {name}", budget_micros=0, parent=name, **flight) for name in names]


@seeded
@given(st.lists(campaigns(), max_size=3, unique_by=lambda c: c.id), st.sampled_from([None, "point", "comma"]))
@example(named("=cmd()", "'=cmd()", "'x", "007", '="a"', "id", "#1", "none", "-"), None)
def test_an_export_applies_again_and_holds_no_formula(read, originals, decimal):
    file = io.StringIO()
    write_campaigns(originals, file)
    assert read(file.getvalue(), decimal=decimal) == originals
    cells = [cell for row in csv.reader(io.StringIO(file.getvalue())) for cell in row]
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def assert_read_or_refused(read, content):
    try:
        found = read(content)
    except DualpaceError as error:
        assert "campaigns.csv" in str(error)
    else:
        assert all(
            bounds.MIN_TIME_MS <= c.start_ms < (c.end_ms or bounds.MAX_TIME_MS) <= bounds.MAX_TIME_MS
            for c in found
        )


openings = [b"", b"id,budget\n", b"\xff\xfe", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b'[{"id":']
pieces = [*"0129 -/:.,;+eTZ$²٣", "2026-03-02", "03/04/", "2026", "9999", "mon", "24:00", "pm", "h", "mar"]
texts = st.lists(st.sampled_from(pieces), max_size=8).map("".join) | st.text(max_size=8)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(COLUMNS), inner, max_size=3),
    max_leaves=4,
)


@seeded
@given(st.sampled_from(openings), st.binary(max_size=200))
def test_arbitrary_bytes(read, opening, rest):
    assert_read_or_refused(read, opening + rest)


@seeded
@given(values | st.lists(st.dictionaries(st.sampled_from(COLUMNS) | texts, values, max_size=5), max_size=2))
def test_arbitrary_objects(read, document):
    assert_read_or_refused(read, json.dumps(document))


@settings(seeded, max_examples=60)
@given(texts)
def test_arbitrary_cells(read, one_row, text):
    for column in COLUMNS:
        assert_read_or_refused(read, one_row(**{column: text}))
