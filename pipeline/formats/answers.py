"""A shard's decisions as the records that users read. The same decision always gives the same bytes."""

from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.engine.batch import Batch, Texts
from pipeline.engine.bounds import DAY_MS, MAX_DISTANCE_MS
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import Roster
from pipeline.engine.shard import Decided
from pipeline.formats.rejects import Reject, RejectReason

_SEPARATOR = 0xFF  # never part of UTF-8
_QUOTE, _BACKSLASH, _ZERO = b'"\\0'
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)

_PHRASES = Texts.of(
    [f',"reason":"{reason.name.lower()}"}}' for reason in Reason if reason < Reason.UNDECIDED]
    + [
        '{"id":',
        ',"user":',
        "null",
        ',"time":',
        ',"campaign":',
        ',"value_micros":',
        ',"cost_micros":',
        "\\u00",
    ]
)
_ID, _USER, _NULL, _TIME, _CAMPAIGN, _VALUE, _COST, _ESCAPE = range(Reason.UNDECIDED, len(_PHRASES.first) - 1)
_MOST_FIXED_BYTES = 200


class Answers(NamedTuple):
    keys: list[bytes]
    values: list[bytes]
    rejects: list[Reject]
    reply_to: list[int]  # For each answer, 1 + the partition that it asked for, or 0. Empty if none asked.


@kernel
def _put(out: np.ndarray, at: int, texts: Texts, which: int) -> int:
    for i in range(texts.first[which], texts.first[which + 1]):
        out[at] = texts.data[i]
        at += 1
    return at


@kernel
def _put_number(out: np.ndarray, at: int, number: int) -> int:
    end, rest = at + 1, number // 10
    while rest:
        end, rest = end + 1, rest // 10
    for i in range(end - 1, at - 1, -1):
        out[i] = _ZERO + number % 10
        number //= 10
    return end


@kernel
def _put_string(out: np.ndarray, at: int, text: np.ndarray, phrases: Texts) -> int:
    out[at] = _QUOTE
    at += 1
    for byte in text:
        if byte < 0x20 or byte in (_QUOTE, _BACKSLASH):
            at = _put(out, at, phrases, _ESCAPE)
            out[at], out[at + 1] = _HEX[byte >> 4], _HEX[byte & 15]
            at += 2
        else:
            out[at] = byte
            at += 1
    out[at] = _QUOTE
    return at + 1


@allocating_kernel
def _write(batch: Batch, decisions: np.ndarray, names: Texts, phrases: Texts) -> tuple[np.ndarray, int, bool]:
    """Write each answer's key and value, with the separator after each.

    Also returns the count of rejects, and whether any answer is for a reply partition.
    This is compiled because a JSON library would need Python objects for every impression.
    """
    size = len(decisions) * _MOST_FIXED_BYTES + 7 * len(batch.text)
    for decision in decisions:
        size += names.first[decision.campaign + 1] - names.first[decision.campaign]
    out, at, rejects, has_replies = np.empty(size, np.uint8), 0, 0, False
    for j, decision in enumerate(decisions):
        rejects += decision.reason >= Reason.REPEATED_ID.value
        if decision.reason >= Reason.UNDECIDED.value:
            continue
        impression, text = batch.impressions[j], batch.text[batch.text_first[j] : batch.text_first[j + 1]]
        has_replies |= impression.reply_to != 0
        for i in range(impression.id_bytes):
            out[at + i] = text[i]
        out[at + impression.id_bytes] = _SEPARATOR
        at = _put(out, at + impression.id_bytes + 1, phrases, _ID)
        at = _put(out, _put_string(out, at, text[: impression.id_bytes], phrases), phrases, _USER)
        at = (
            _put_string(out, at, text[impression.id_bytes :], phrases)
            if impression.user_bytes
            else _put(out, at, phrases, _NULL)
        )
        at = _put_number(out, _put(out, at, phrases, _TIME), impression.time_ms)
        at = _put(out, _put(out, at, phrases, _CAMPAIGN), names, decision.campaign)
        at = _put_number(out, _put(out, at, phrases, _VALUE), decision.value_micros)
        at = _put_number(out, _put(out, at, phrases, _COST), decision.cost_micros)
        at = _put(out, at, phrases, decision.reason)
        out[at] = _SEPARATOR
        at += 1
    return out[:at], rejects, has_replies


class AnswerWriter:
    """Writes one shard's answers. It takes the campaigns' ids from that shard's roster."""

    def __init__(self, roster: Roster) -> None:
        self._roster, self._named_at = roster, -1
        # By index: the key of each campaign that was last on the roster, and its id as JSON.
        self._keys, self._ids, self._names = np.zeros(0, np.int64), list[str](), Texts.of([])

    def _follow_roster(self) -> None:
        roster, added = self._roster, len(self._roster.terms) - len(self._ids)
        self._ids += ["null"] * added
        for index in np.flatnonzero(roster.terms["key"] != np.pad(self._keys, (0, added))).tolist():
            listing = roster.listings.get(index)
            self._ids[index] = msgspec.json.encode(listing and listing.campaign.id).decode()
        self._keys, self._named_at = roster.terms["key"].copy(), roster.changes
        self._names = Texts.of(self._ids)

    def write(self, decided: Decided) -> Answers:
        if self._named_at != self._roster.changes:
            self._follow_roster()
        out, rejects, has_replies = _write(decided.batch, decided.decisions, self._names, _PHRASES)
        parts = out.tobytes().split(bytes([_SEPARATOR]))
        return Answers(
            keys=parts[:-1:2],
            values=parts[1::2],
            rejects=rejects_of(decided) if rejects else [],
            reply_to=_reply_to(decided) if has_replies else [],
        )


def _reply_to(decided: Decided) -> list[int]:
    is_answered = decided.decisions["reason"] < Reason.UNDECIDED
    return decided.batch.impressions["reply_to"][is_answered].tolist()


def rejects_of(decided: Decided) -> list[Reject]:
    rejects = []
    for j in np.flatnonzero(decided.decisions["reason"] >= Reason.REPEATED_ID).tolist():
        impression, decision = decided.batch.impressions[j], decided.decisions[j]
        if decision["reason"] == Reason.REPEATED_ID:
            reason, detail = RejectReason.REPEATED_ID, "an impression with this id has been accepted already"
        else:
            reason = RejectReason.OVER_LIMIT
            detail = (
                f"time {impression['time_ms']} is over the limit of {MAX_DISTANCE_MS // DAY_MS} days "
                f"from the stream's time, {decision['clock_ms']}"
            )
        offset, row = int(impression["offset"]), int(impression["row"])
        rejects.append(Reject(reason, detail, offset=offset, row=row, id=decided.batch.id_of(j)))
    return rejects
