from random import Random

import numpy as np
import pytest

from pipeline.engine import journal
from pipeline.engine.journal import NOT_FOUND, Journal, append, newest


@pytest.mark.parametrize("is_tight", [False, True])
def test_rows_are_found_and_new_ones_start_empty_however_a_large_journal_grows_and_shrinks(
    monkeypatch, is_tight
):
    monkeypatch.setattr(journal, "_MAPPED_BYTES", 2000)
    monkeypatch.setattr(journal, "_SMALL_ROWS", 50)
    monkeypatch.setattr(Journal, "page_rows", 8)
    rng, rows, model = Random(1), Journal(3, is_tight=is_tight), []
    for step in range(300):
        view = rows.with_room(count := rng.randrange(60))
        for _ in range(count):
            cells = view.cells[append(view, key := rng.randrange(500), step)]
            assert cells[2] == 0
            cells[2] = 1
            model.append([key, step, 1])
        if rng.random() < 0.15:
            dropped = rows.drop_expired(step - rng.randrange(40)).tolist()
            assert dropped == model[: len(dropped)]
            del model[: len(dropped)]
        assert rows.cells.tolist() == model
        key = rng.randrange(500)
        assert newest(rows.with_room(0), key) == max(
            np.flatnonzero(rows.cells[:, 0] == key), default=NOT_FOUND
        )
    assert rows.head > len(rows)
