"""What clicks are expected to cost, for a campaign that is billed on them and for its parents.

A win commits no money. Its bid's cost is only the user's estimate, and the real cost comes later with a few
of the wins. An account keeps what is needed to pace in spite of that:

- `expected_micros` is the sum of the estimates, and `awaited_micros` is the part whose clicks have had no
  time to come. That part fades at the rate at which clicks have been coming.
- The correction is what clicks have cost, divided by the estimates that are no longer awaited.
- A pace goes by the corrected estimates, which rise smoothly, and not by the clicks, which are rare and dear.
  `pace_offset_micros` is the difference between the two.

For example, 10,000 wins are each expected to cost 1,000 micros, and 9,000 of them are old enough to have been
clicked. Their clicks cost 18,000,000, so the correction is about 2. The next win moves the pace by 2,000, and
2,000,000 is set aside for the clicks still to come. None of this authorises spend: a click is billed only
from money that is free, as settling.py describes.
"""

import numpy as np

from pipeline.engine.bounds import MAX_BUDGET_MICROS
from pipeline.engine.compiling import kernel
from pipeline.engine.rules import exp

_PRIOR_CLICKS = 3  # The estimates are trusted as much as so many clicks.
_FIRST_DELAY_SHARE = 0.25  # Until there are clicks, they are taken to come after this share of the hold.
_REMEMBERED_CLICKS = 400  # At this many, all that has been learnt is halved, so that it follows a change.


@kernel
def delay_ms(account: np.record) -> float:
    """The mean time from a win to its click."""
    return max(
        (account.click_delays_ms + _FIRST_DELAY_SHARE * account.hold_ms) / (account.clicks + 1), 1000.0
    )


@kernel
def awaited_micros(account: np.record, now_ms: int) -> float:
    # It also fades if the clock goes back, or a wrong date would keep the money aside until that date.
    return account.awaited_micros * exp(-abs(now_ms - account.awaited_at_ms) / delay_ms(account))


@kernel
def _correction(account: np.record, awaited: float) -> float:
    if not account.clicks:
        return 1.0
    prior_micros = _PRIOR_CLICKS * account.clicked_micros / account.clicks + 1
    return (account.clicked_micros + prior_micros) / (
        max(account.expected_micros - awaited, 0) + prior_micros
    )


@kernel
def set_aside_micros(account: np.record, now_ms: int) -> int:
    """What the clicks that are still to come are expected to cost."""
    if not account.awaited_micros:
        return 0
    awaited = awaited_micros(account, now_ms)
    return int(min(awaited * _correction(account, awaited), MAX_BUDGET_MICROS))


@kernel
def note_clickable(account: np.record, cost_micros: int, now_ms: int) -> None:
    awaited = awaited_micros(account, now_ms)
    account.pace_offset_micros += cost_micros * _correction(account, awaited)
    account.expected_micros += cost_micros
    account.awaited_micros, account.awaited_at_ms = awaited + cost_micros, now_ms


@kernel
def note_click(
    account: np.record, cost_micros: int, committed_micros: int, took_ms: int, now_ms: int
) -> None:
    """`committed_micros` is the part of the cost that has gone into the purses."""
    account.awaited_micros, account.awaited_at_ms = awaited_micros(account, now_ms), now_ms
    account.pace_offset_micros -= committed_micros
    account.clicks += 1
    account.clicked_micros += cost_micros
    account.click_delays_ms += min(max(took_ms, 0), 2 * account.hold_ms)
    if account.clicks >= _REMEMBERED_CLICKS:
        account.clicks //= 2
        account.clicked_micros /= 2
        account.click_delays_ms /= 2
        account.expected_micros = (account.expected_micros + account.awaited_micros) / 2
