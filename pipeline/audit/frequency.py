"""Checks frequency caps against the versions that the wins were decided under.

One shard decides all of a user's wins, and its version of a campaign only rises. So the last of several
wins was decided under the newest version among them, and that version's caps had to allow them all. An
earlier win counts only if one of its own caps was at least as long, since the shard forgets other wins.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from itertools import groupby
from operator import itemgetter

from pipeline.audit.evidence import Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.terms import Cap, History


def check_frequency_caps(evidence: Evidence, histories: Mapping[str, History]) -> None:
    evidence.query("CREATE TABLE overexposed (campaign, user, PRIMARY KEY (campaign, user)) WITHOUT ROWID")
    windows = evidence.query("SELECT DISTINCT payer, first, last FROM exposures ORDER BY 1")
    for name, group in groupby(windows, itemgetter(0)):
        caps, cap_of = histories[name].frequency_caps()
        # Versions that share their caps are checked together, so edits to other terms cost no further pass.
        for first_cap, last_cap in {(cap_of[first], cap_of[last]) for _, first, last in group}:
            versions = [index for index, cap in enumerate(cap_of) if first_cap <= cap <= last_cap]
            for candidates in _alike(caps[first_cap : last_cap + 1]):
                for user in _overexposed(evidence, name, candidates, first=versions[0], last=versions[-1]):
                    evidence.insert("overexposed", [(name, user)])
    for name, user in evidence.query("SELECT * FROM overexposed"):
        whom = f"the user {quoted(user)}" if user else "an impression with no user"
        evidence.findings.add("frequency_cap", f"{name!r} passed its frequency cap for {whom}")


def _alike(sets: list[tuple[Cap, ...]]) -> set[tuple[Cap, ...]]:
    """Group each cap with the one of the nearest period in every set. A win had to obey one of a group."""

    def nearest(caps: tuple[Cap, ...], to: Cap) -> Cap:
        return min(caps, key=lambda cap: (abs(cap.period_ms - to.period_ms), cap.wins))

    return {tuple(nearest(caps, cap) for caps in sets) for cap in {*sets[0], *sets[-1]}}


def _overexposed(
    evidence: Evidence, name: str, caps: tuple[Cap, ...], *, first: int, last: int
) -> Iterator[bytes]:
    """Yield the users with a win, under the versions from `first` to `last`, that broke all of `caps`."""
    count, periods_ms = max(cap.wins for cap in caps), [cap.period_ms for cap in caps]
    shortest_ms = min(periods_ms)
    wins = evidence.query(
        """SELECT user, time_ms, first >= :first FROM exposures
        WHERE payer = :name AND last <= :last AND counted_for_ms >= :period_ms ORDER BY user, time_ms""",
        first=first,
        name=name,
        last=last,
        period_ms=max(periods_ms),
    )
    for user, group in groupby(wins, itemgetter(0)):
        times_ms: deque[int] = deque(maxlen=count + 1)
        since_capped = count + 1  # wins since the last one that was decided under these caps
        for _, time_ms, is_capped in group:
            times_ms.append(time_ms)
            since_capped = 0 if is_capped else since_capped + 1
            is_crowded = len(times_ms) > count and time_ms - times_ms[0] < shortest_ms
            if since_capped <= count and (is_crowded or not user):
                yield user
                break
