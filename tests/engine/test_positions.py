from pipeline.engine.entries import NO_EPOCH, Source
from pipeline.engine.positions import note_seen, seen_until


def taken(*deliveries):
    """Of deliveries of (leader epoch, offsets), the offsets that count as new."""
    positions, fresh = {}, []
    for epoch, offsets in deliveries:
        source = Source("t", 0, "id", epoch)
        fresh += [offset for offset in offsets if (offset, 0) > seen_until(positions, source)]
        note_seen(positions, source, offsets[-1])
    return fresh


def test_a_later_epoch_may_use_offsets_again_and_an_earlier_one_is_a_repeat():
    assert taken((0, [0, 1, 2]), (1, [1, 2]), (0, [0, 1, 2, 3]), (1, [1, 2, 3])) == [0, 1, 2, 1, 2, 3]


def test_what_format_1_took_is_not_taken_again_once_epochs_are_known():
    assert taken((NO_EPOCH, [0, 1, 2]), (3, [0]), (4, [1, 2, 3]), (NO_EPOCH, [3])) == [0, 1, 2, 3]
