import operator
import os
from functools import partial

import psutil
import pytest

from pipeline.formats.confinement import ReaderDied, confined

MEMORY_BYTES = 100 << 20


def test_items_arrive_in_order_and_then_the_error():
    items = confined(partial(map, int, ["1", "2", "three"]), memory_bytes=MEMORY_BYTES)
    assert [next(items), next(items)] == [1, 2]
    with pytest.raises(ValueError, match="three"):
        next(items)


@pytest.mark.parametrize(
    "read", [partial(map, bytearray, [2 * MEMORY_BYTES]), os.abort], ids=["memory", "crash"]
)
def test_a_reader_that_passes_its_limit_or_crashes_costs_one_exception(read):
    with pytest.raises(ReaderDied):
        list(confined(read, memory_bytes=MEMORY_BYTES))


def test_a_reader_ends_when_its_caller_stops_reading():
    items = confined(partial(map, operator.call, [os.getpid] * 100_000), memory_bytes=MEMORY_BYTES)
    pid = next(items)
    items.close()
    assert not psutil.pid_exists(pid)
