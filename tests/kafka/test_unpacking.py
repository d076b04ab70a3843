import random
import struct

from aiokafka.record.default_records import DefaultRecordBatchBuilder

from pipeline.kafka.unpacking import unpack


def batch(first_offset, count, epoch=0):
    builder = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 1 << 20)
    for number in range(count):
        builder.append(number, 1, None, b"%d" % (first_offset + number), [])
    data = builder.build()
    struct.pack_into(">q", data, 0, first_offset)
    struct.pack_into(">i", data, 12, epoch)
    return bytes(data)


def test_a_run_starts_at_the_offset_asked_for_and_ends_with_its_leader_epoch():
    found = unpack(batch(0, 3, epoch=4) + batch(3, 2, epoch=4) + batch(5, 2, epoch=6), 1, [])
    assert ([record.offset for record in found.records], found.end, found.leader_epoch) == (
        [1, 2, 3, 4],
        5,
        4,
    )


def test_a_damaged_batch_costs_only_its_own_records():
    rng, checked_from = random.Random(1), 17
    for at in range(checked_from, len(batch(2, 3))):
        damaged = bytearray(batch(2, 3))
        damaged[at] ^= rng.randrange(1, 256)
        found = unpack(batch(0, 2) + damaged + batch(5, 2), 0, [])
        assert [record.value for record in found.records] == [b"0", b"1", b"5", b"6"]
        assert {2} <= {reject.offset for reject in found.unreadable} <= {2, 3, 4}
