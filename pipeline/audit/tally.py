"""Adding up allocation records, in plain Python, and holding the sums against the campaigns' terms.

A record does not say which version of its campaign it was decided under. So each limit is checked at
the loosest that the campaign has ever had.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pipeline.engine.campaign import Campaign

_DAY_MS = 86_400_000
_ID_REUSE_MS = 2 * _DAY_MS  # an id may come again after this long, as a new impression


class Finding(NamedTuple):
    kind: str
    detail: str


class Booked(NamedTuple):
    """What the ledger says of one campaign."""

    spend_micros: int = 0
    held_micros: int = 0
    wins: int = 0


class Tally:
    def __init__(self, versions: Mapping[str, Sequence[Campaign]]) -> None:
        """`versions` has every version of each campaign, oldest first."""
        self._versions = versions
        self._answers: dict[str, tuple[int, int]] = {}  # the time, and a hash of the record, by id
        self._faults: list[Finding] = []
        self._daily: Counter[tuple[str, int]] = Counter()
        self._shown: dict[tuple[str, str | None], list[int]] = defaultdict(list)
        self.cost_micros: Counter[str] = Counter()
        self.wins: Counter[str] = Counter()
        self.answers = self.repeats = 0

    def add(self, key: bytes | None, value: bytes | None, place: str = "") -> None:
        try:
            record = json.loads(value or b"")
            id_, time_ms, name, cost = record["id"], record["time"], record["campaign"], record["cost_micros"]
            user = record.get("user")
            is_sound = key == id_.encode() and type(time_ms) is type(cost) is int and cost >= 0
            is_sound &= isinstance(name, str | None) and isinstance(user, str | None)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            is_sound = False
        if not is_sound:
            self._faults.append(Finding("malformed", f"the record {place} is no allocation keyed by its id"))
            return
        earlier = self._answers.get(id_)
        if earlier and earlier[1] == hash(value):
            self.repeats += 1
            return
        if earlier and abs(time_ms - earlier[0]) < _ID_REUSE_MS:
            self._faults.append(Finding("contradiction", f"impression {id_!r} has a second answer {place}"))
            return
        self._answers[id_] = time_ms, hash(value)
        self.answers += 1
        if name is not None:
            self._add_win(id_, user, time_ms, name, cost)

    def _add_win(self, id_: str, user: str | None, time_ms: int, name: str, cost: int) -> None:
        self.cost_micros[name] += cost
        self.wins[name] += 1
        versions = self._versions.get(name, ())
        if not any(version.start_ms <= time_ms < version.end_ms for version in versions):
            self._faults.append(
                Finding("flight", f"impression {id_!r} went to {name!r}, which had no flight then")
            )
            return
        offsets = [offset for since_ms, offset in versions[-1].utc_offsets if since_ms <= time_ms]
        self._daily[name, (time_ms + (offsets[-1] if offsets else 0)) // _DAY_MS] += cost
        if all(version.frequency_cap for version in versions):
            self._shown[name, user].append(time_ms)

    def overspend_micros(self) -> dict[str, int]:
        """By campaign, of those that are charged when allocated."""
        over = {
            name: cost - max(version.budget_micros for version in self._versions[name])
            for name, cost in self.cost_micros.items()
            if self._is_charged_at_once(name)
        }
        return {name: micros for name, micros in over.items() if micros > 0}

    def findings(self) -> list[Finding]:
        overspend = [
            Finding("overspend", f"{name!r} is {micros:,} micros over its budget")
            for name, micros in self.overspend_micros().items()
        ]
        return [*self._faults, *overspend, *self._passed_daily_caps(), *self._passed_frequency_caps()]

    def _is_charged_at_once(self, name: str) -> bool:
        return name in self._versions and all(
            version.billing == "allocation" for version in self._versions[name]
        )

    def _passed_daily_caps(self) -> Iterator[Finding]:
        for (name, day), cost in self._daily.items():
            versions = self._versions[name]
            caps = [version.daily_cap_micros for version in versions if version.daily_cap_micros is not None]
            comparable = len(caps) == len(versions) and len({version.timezone for version in versions}) == 1
            if comparable and self._is_charged_at_once(name) and cost > max(caps):
                yield Finding("daily_cap", f"{name!r} spent {cost:,} micros on day {day}, over its daily cap")

    def _passed_frequency_caps(self) -> Iterator[Finding]:
        for (name, user), times in self._shown.items():
            caps = [version.frequency_cap for version in self._versions[name] if version.frequency_cap]
            count, period_ms = max(cap.count for cap in caps), min(cap.period_ms for cap in caps)
            times.sort()
            if user is None or any(
                last - first < period_ms for first, last in zip(times, times[count:], strict=False)
            ):
                yield Finding("frequency_cap", f"{name!r} passed its frequency cap for the user {user!r}")

    def unanswered_in(self, ledger: Mapping[str, Booked]) -> Iterator[Finding]:
        """What a ledger, read before the allocations were, has booked beyond them."""
        for name, booked in ledger.items():
            if (
                booked.spend_micros + booked.held_micros > self.cost_micros[name]
                or booked.wins > self.wins[name]
            ):
                yield self._difference(name, booked)

    def unbooked_in(self, ledger: Mapping[str, Booked]) -> Iterator[Finding]:
        """What a ledger, read after the allocations were, lacks of them; and any overspend that it shows."""
        for name in self.wins.keys() | ledger.keys():
            booked = ledger.get(name, Booked())
            lacks_money = self._is_charged_at_once(name) and booked.spend_micros < self.cost_micros[name]
            if lacks_money or booked.wins < self.wins[name]:
                yield self._difference(name, booked)
            budget_micros = max(
                (version.budget_micros for version in self._versions.get(name, ())), default=0
            )
            if booked.spend_micros + booked.held_micros > budget_micros:
                yield Finding(
                    "overspend", f"the ledger has {name!r} spending or holding more than its budget"
                )

    def _difference(self, name: str, booked: Booked) -> Finding:
        return Finding(
            "ledger",
            f"{name!r} has {self.wins[name]:,} allocations for {self.cost_micros[name]:,} micros, and "
            f"the ledger {booked.wins:,} wins, {booked.spend_micros:,} spent and {booked.held_micros:,} held",
        )
