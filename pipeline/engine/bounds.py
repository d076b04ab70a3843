"""Units of time, and every bound on input and on state. docs/records.md states them for users."""

MINUTE_MS = 60_000
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
WEEK_MS = 7 * DAY_MS

MAX_JSON_BYTES = 1 << 20
MAX_ARROW_BYTES = 8 << 20
MAX_NESTING = 64
MAX_BIDS = 10_000
MAX_ID_BYTES = 512  # of an impression, a user or a campaign, in UTF-8

# Any batch of amounts then sums inside int64, and each amount is exact as a float.
MAX_AMOUNT_MICROS = 10**12
MAX_BUDGET_MICROS = 10**18

# From 1973, so that a time in seconds is caught, to 2200.
MIN_TIME_MS = 10**11
MAX_TIME_MS = 7_258_118_400_000
NO_END_MS = 2 * MAX_TIME_MS  # where arrays put the end of a flight that has none
MAX_DISTANCE_MS = 366 * DAY_MS  # from the stream's clock

MAX_CAMPAIGNS = 100_000
MAX_CAP_COUNT = 1_000
MAX_CAP_PERIOD_MS = 366 * DAY_MS
MAX_CAPS = 8  # frequency caps on one row
MAX_LEVELS = 3  # a campaign and its parents
MAX_GOAL = 10**15
DEFAULT_PRIORITY, LOWEST_PRIORITY = 8, 16
MAX_SHARDS = 64
MAX_REPLY_PARTITION = (1 << 31) - 1

EXCLUSION_MS = HOUR_MS  # Impressions with one exclusion key are kept apart if their times are within this.

# An id is a repeat while it is among a shard's last REPEAT_COUNT and younger than REPEAT_MS.
REPEAT_COUNT = 1_000_000
REPEAT_MS = 2 * DAY_MS

HOLD_MS, MAX_HOLD_MS = 30 * MINUTE_MS, 30 * DAY_MS  # The first is the default.
# A closed hold is remembered within both bounds, so that repeated and late outcomes find it.
CLOSED_HOLD_COUNT = 1_000_000
CLOSED_HOLD_MS = 7 * DAY_MS
LATE_CLICK_MS = 6 * HOUR_MS  # A win that may be clicked is remembered for so long after its hold.

LATE_DAYS = 2  # local days before the clock's whose daily caps are still kept

# What one shard may keep waiting for money from the others.
MAX_WAITING_IMPRESSIONS = 2_000
MAX_WAITING_BIDS = 100_000
