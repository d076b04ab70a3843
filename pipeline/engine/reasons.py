"""The names of what can happen to a bid, an impression and an outcome."""

from enum import IntEnum


class Reason(IntEnum):
    """From NO_BIDS to RIVAL these are the hurdles that a bid meets, in order.

    An impression that nobody wins takes the reason of the bid that got furthest.
    """

    ALLOCATED = 0
    HOUSE = 1
    NO_BIDS = 2
    UNKNOWN_CAMPAIGN = 3
    FLIGHT = 4
    PAUSED = 5
    DAYPART = 6
    BUDGET = 7
    DAILY_CAP = 8
    MONTHLY_CAP = 9
    GOAL = 10  # It has been met.
    FREQUENCY_CAP = 11
    EXCLUSION = 12
    CAP_MEMORY = 13  # The shard has no room to remember another capped win.
    TOO_LATE = 14
    PRICE = 15
    FLOOR = 16
    RIVAL = 17  # of a bid only

    EXPIRED = 18  # Its `answer_by` had passed, so no bid was looked at.

    # An impression with one of these gets no allocation record, or none yet.
    UNDECIDED = 19
    SEEN = 20  # the same source position again, which was answered the first time
    REPEATED_ID = 21
    TOO_DISTANT = 22


ANSWER_REASONS = tuple(reason for reason in Reason if reason < Reason.UNDECIDED and reason != Reason.RIVAL)
FUNNEL_STEPS = Reason.RIVAL + 1


class OutcomeResult(IntEnum):
    """The counters of holds and outcomes. docs/outcomes.md gives the rule behind each."""

    SETTLED = 0
    RELEASED = 1
    EXPIRED = 2
    REPEATED = 3
    CONFLICTING = 4
    EARLY = 5
    ABOVE_HOLD = 6
    LATE = 7
    UNMATCHED = 8
    OVER_LIMIT = 9
    NO_COST = 10
