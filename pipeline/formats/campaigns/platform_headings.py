"""What ad platforms call our columns. A heading may start with its level, as in `Ad Set Daily Budget`."""

from functools import lru_cache
from typing import NamedTuple

from pipeline.formats.campaigns.columns import MAX_COLUMNS, letters_of

_LEVELS = ("campaign", "adset", "adgroup", "lineitem", "insertionorder", "order")
_SPELLINGS = {
    "id": "id",
    "budget": "budget total_budget lifetime_budget budget_amount budget_total flight_budget",
    "start": """start start_date start_time start_date_time time_start date_start starts start_at starts_at
        begin from flight_start flight_start_date""",
    "end": """end end_date end_time end_date_time time_end time_stop stop_time date_end ends end_at ends_at
        until to flight_end flight_end_date""",
    "frequency_cap": "frequency_cap frequency_caps frequency_capping frequency_limit freq_cap fcap",
    "daily_cap": """daily_cap daily_budget daily_limit daily_spend_cap daily_spend_limit daily_budget_cap
        average_daily_budget budget_per_day""",
    "monthly_cap": """monthly_cap monthly_budget monthly_limit monthly_spend_cap monthly_spend_limit
        monthly_budget_cap budget_per_month""",
    "timezone": "time_zone tz",
    "dayparts": "dayparts daypart dayparting ad_schedule ad_scheduling",
    "pacing": "pacing pacing_type budget_pacing delivery_method delivery_rate",
    "status": "status run_status state",
    "billing": "billing billing_event billing_type",
    "parent": "parent parent_id",
    "goal": """goal impression_goal impressions_goal goal_impressions booked_impressions
        contracted_impressions guaranteed_impressions""",
    "priority": "priority",
}
_MEANINGS: dict[str, tuple[str, ...]] = {
    spelling.replace("_", ""): (column,) for column, words in _SPELLINGS.items() for spelling in words.split()
}
# Platforms do not agree on what these mean.
_MEANINGS |= {
    **dict.fromkeys(("spendcap", "spendlimit", "budgetcap", "budgetlimit"), ("budget", "daily_cap")),
    **dict.fromkeys(("cap", "limit"), ("budget", "daily_cap", "frequency_cap")),
    "impressioncap": ("goal", "frequency_cap"),
    "delivery": ("pacing", "status"),
}


class Meaning(NamedTuple):
    columns: tuple[str, ...]  # It may mean any of these. There are none if the heading is not known.
    level: str  # What the heading says that it is about, or "".
    is_label: bool = False  # It is a level alone, such as `Campaign`, whose cells may be names or ids.


@lru_cache(maxsize=MAX_COLUMNS)
def meaning_of(heading: str) -> Meaning:
    letters = letters_of(heading)
    level = next((level for level in _LEVELS if letters.startswith(level)), "")
    if level and letters == level:
        return Meaning(("id",), level, is_label=True)
    return Meaning(_MEANINGS.get(letters.removeprefix(level), ()), level)
