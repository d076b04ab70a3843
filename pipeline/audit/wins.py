"""Finds the versions that each win may have been decided under, and checks it against their timetables.

An impression is decided at its own entry in the shard's log, unless it waits for money from other shards.
Then it is decided at a later turn. No record says which impressions waited, so each is given the last turn
that it could have waited for, and may have been decided under any version up to there.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, islice, repeat
from typing import NamedTuple

from pipeline.audit.evidence import NEVER, Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.terms import HURDLES, History, furthest_hurdle
from pipeline.engine.batch import COST_OF_HOLD
from pipeline.engine.bounds import DAY_MS, HOLD_MS, MAX_WAITING_IMPRESSIONS

_MOST_ROUNDS = 8  # No impression waits through more rounds of requests than this.


class Traced(NamedTuple):
    """An answer joined to its impression's entry in the log. `shard` is None if no entry is reliable."""

    id: bytes
    user: bytes
    time_ms: int
    campaign: str | None
    cost_micros: int
    shard: int | None
    first_position: int  # The two differ if the same impression was accepted more than once.
    last_position: int
    rounds: int
    latest_ms: int
    format: int
    id_hash: int
    accepted: int  # how many inputs with this id were accepted


_COLUMNS = ", ".join(Traced._fields)


def list_wins(evidence: Evidence, logs: Sequence[ShardLog], histories: Mapping[str, History]) -> None:
    """Make the table `wins`.

    `first` and `last` are the window of versions. What a win was billed lies between `least_micros` and
    `most_micros`. `day` is the local day that it surely counts toward, if there is one.
    """
    _trace(evidence, logs)
    evidence.query("CREATE INDEX outcomes_by_id ON outcomes (shard, id_hash, position, offset)")
    evidence.query(
        """CREATE TABLE wins (
            campaign, user, time_ms, first, last, counted_for_ms, cost_micros, least_micros, most_micros, day
        )"""
    )
    window_of = lru_cache(maxsize=4096)(History.window)
    for win, last_position, latest_ms in _last_chances(evidence, logs):
        history = histories.get(win.campaign or "")
        first, last = _versions(win, last_position, history, logs) if history else (0, -1)
        went = f"impression {quoted(win.id)} went to {win.campaign!r}, which"
        if history is None or last < 0:
            evidence.findings.add("flight", f"{went} did not exist then")
            continue
        window = window_of(history, first, last)
        days = {
            each.local_ms(win.time_ms) // DAY_MS for each in window.timetables if not each.hurdle(win.time_ms)
        }
        if not days:
            hurdle = furthest_hurdle(window.timetables, win.time_ms)
            evidence.findings.add(hurdle, f"{went} {HURDLES[hurdle]}")
        least_micros = win.cost_micros if window.is_charged_at_once else 0
        most_micros = min(win.cost_micros * max(win.accepted, 1), NEVER)
        if window.is_held and win.shard is not None and logs[win.shard].is_whole and win.accepted == 1:
            most_micros = _billable_micros(evidence, win, last_position, latest_ms)
        # Format 1 has room for few days, and may not book a win to its day while there is no daily cap.
        is_booked = window.has_daily_cap or (win.format or 1) > 1
        day = days.pop() if len(days) == 1 and is_booked else None
        terms, money = (first, last, window.counted_for_ms), (win.cost_micros, least_micros, most_micros)
        evidence.insert("wins", [(win.campaign, win.user, win.time_ms, *terms, *money, day)])
    evidence.query("CREATE INDEX wins_by_user ON wins (campaign, user, time_ms)")


def _trace(evidence: Evidence, logs: Sequence[ShardLog]) -> None:
    """Make the table `traced`. `is_ranked` marks the answers whose place in their topic can be relied on."""
    whole = ", ".join(str(log.shard) for log in logs if log.is_whole)
    # In a log that has lost its start, an answer may belong to a removed input that was sent again later.
    # That is ruled out once the later one is known to have neither a reject nor an answer of its own.
    evidence.query(
        f"""CREATE TABLE traced AS
        SELECT a.id, a.user, a.time_ms, a.campaign, a.cost_micros, a.part, a.sequence,
            iif(
                min(i.shard IN ({whole}) OR (i.is_first AND i.is_due AND i.is_kept)) AND count(i.shard) >= (
                    SELECT count(*) FROM answers WHERE (id, user, time_ms) = (a.id, a.user, a.time_ms)
                ),
                min(i.shard),
                NULL
            ) AS shard,
            min(i.position) AS first_position, max(i.position) AS last_position,
            max(i.rounds) AS rounds, max(i.latest_ms) AS latest_ms, min(i.format) AS format,
            min(i.id_hash) AS id_hash, (SELECT count(*) FROM accepted WHERE id = a.id) AS accepted,
            count(i.shard) = 1 AND min(i.is_kept) AS is_ranked
        FROM answers a
        LEFT JOIN accepted i ON (i.id, i.user, i.time_ms) = (a.id, a.user, a.time_ms) AND i.shard IS NOT NULL
        GROUP BY a.rowid"""
    )
    evidence.query("CREATE INDEX traced_in_order ON traced (shard, is_ranked, sequence)")


def _last_chances(evidence: Evidence, logs: Sequence[ShardLog]) -> Iterator[tuple[Traced, int, int]]:
    """Yield each win, the last position where it can have been decided, and the latest time seen by then."""
    for row in evidence.query(f"SELECT {_COLUMNS} FROM traced WHERE shard IS NULL AND campaign IS NOT NULL"):
        yield Traced(*row), NEVER, NEVER
    for log in logs:
        for win, bound in _bounded_by_order(evidence, log.shard):
            if win.campaign is not None:
                turn = _last_turn(evidence, win, bound) if log.has_turns else None
                yield win, *(turn or (win.last_position, win.latest_ms))


def _bounded_by_order(evidence: Evidence, shard: int) -> Iterator[tuple[Traced, int]]:
    """Yield each answer of a shard, with a position in the log by which it had been decided.

    A shard publishes answers as it decides them, and at most MAX_WAITING_IMPRESSIONS wait at once. So its
    nth answer was decided no later than the entry of impression n + MAX_WAITING_IMPRESSIONS.
    """
    ranked = "FROM traced WHERE shard = ? AND is_ranked = 1"
    (partitions,) = evidence.query(f"SELECT count(DISTINCT part) {ranked}", shard).fetchone()
    positions = evidence.query(f"SELECT last_position {ranked} ORDER BY 1", shard) if partitions == 1 else ()
    bounds = chain(islice(positions, MAX_WAITING_IMPRESSIONS, None), repeat((NEVER,)))
    answers = evidence.query(f"SELECT {_COLUMNS} {ranked} ORDER BY sequence", shard)
    for row, (bound,) in zip(answers, bounds, strict=False):
        yield Traced(*row), bound
    for row in evidence.query(f"SELECT {_COLUMNS} FROM traced WHERE shard = ? AND is_ranked = 0", shard):
        yield Traced(*row), NEVER


def _last_turn(evidence: Evidence, win: Traced, bound: int) -> tuple[int, int] | None:
    return evidence.query(
        """SELECT position, latest_ms FROM turns
        WHERE shard = :shard AND position > :after AND position <= min(:bound, (
            SELECT position FROM turns WHERE shard = :shard AND rounds <= :rounds
            ORDER BY rounds DESC, position DESC LIMIT 1
        ))
        ORDER BY position DESC LIMIT 1""",
        shard=win.shard,
        after=win.last_position,
        bound=bound,
        rounds=win.rounds + _MOST_ROUNDS,
    ).fetchone()


def _versions(win: Traced, last_position: int, history: History, logs: Sequence[ShardLog]) -> tuple[int, int]:
    if win.shard is None:
        return 0, history.last
    log = logs[win.shard]
    first = max(0, history.index_of(log.version_at(history.key, win.first_position)))
    # Edits are sent more than once, so the removed part of a log may have held any that comes later in it.
    return first, history.index_of(log.version_at(history.key, last_position) if log.is_whole else NEVER)


def _billable_micros(evidence: Evidence, win: Traced, last_position: int, latest_ms: int) -> int:
    """The most that the outcomes in the log can have billed for a held win."""
    most_micros = 0
    for position, time_ms, won, cost_micros in evidence.query(
        """SELECT position, time_ms, won, cost_micros FROM outcomes
        WHERE shard = ? AND id_hash = ? ORDER BY position, offset""",
        win.shard,
        win.id_hash,
    ):
        may_be_early = position < last_position
        if won and (may_be_early or time_ms < latest_ms + HOLD_MS):
            most_micros = max(most_micros, win.cost_micros if cost_micros == COST_OF_HOLD else cost_micros)
        if not may_be_early:
            break  # The hold is closed now, if it was not before.
    return min(most_micros, win.cost_micros)
