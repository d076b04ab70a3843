"""The simulator's campaigns, and the edits that their owners make. Format 1 gets only the terms it has."""

from msgspec.structs import replace

from pipeline.engine.bounds import MAX_BUDGET_MICROS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import FrequencyCap
from tests.scenario import DAY, HOUR, MINUTE, START, campaign

CHILDREN, PARENTS, HOUSE, NEWCOMER = "abc", "pq", "h", "d"
# A cap's period never changes, since a longer one would count only the wins that are still remembered.
CAP_PERIODS = {"a": HOUR, "b": HOUR, "c": DAY, "d": HOUR, "p": HOUR, "q": DAY, "h": HOUR}
ALWAYS = MIN_TIME_MS, MAX_TIME_MS
_FLIGHTS = [(START, START + 30 * DAY), (START - 60 * DAY, START + 60 * DAY), ALWAYS]
_EVEN_HOURS = tuple((minute, minute + 60) for minute in range(0, 7 * 24 * 60, 120))
_ZONES = {"UTC": (), "west": ((0, -8 * HOUR),), "east": ((0, HOUR), (START + DAY, 2 * HOUR))}
_BILLINGS = ["allocation", "outcome", "click"]
_HOLDS = [MINUTE, 30 * MINUTE, 6 * HOUR, 3 * DAY]
_USUAL_PARENTS = {"p": [None, "q"], "q": [None]} | dict.fromkeys(
    CHILDREN + HOUSE + NEWCOMER, (None, "p", "p", "q")
)


def _budget(rng, unit):
    return rng.choices([rng.randrange(20, 400) * unit, 2000 * unit, MAX_BUDGET_MICROS], [7, 2, 1])[0]


def _period_cap(rng, unit):
    """Sparse traffic has only a few impressions a day, and so needs a small cap to meet."""
    return MAX_BUDGET_MICROS if rng.random() < 0.05 else rng.randrange(10, rng.choice([30, 200])) * unit


def _frequency_cap(rng, name):
    return FrequencyCap(rng.choice([1, 1, 1, 2, 3]), CAP_PERIODS[name])


def _several_caps(rng, name):
    longer = FrequencyCap(rng.randint(2, 4), rng.choice([None, 3 * DAY]))
    return _frequency_cap(rng, name), longer


def _sometimes(rng, share, value):
    return value if rng.random() < share else None


def _old_campaign(rng, name, unit):
    zone = rng.choice(list(_ZONES))
    return campaign(
        name,
        _budget(rng, unit),
        *rng.choice(_FLIGHTS),
        daily_cap_micros=_sometimes(rng, 0.5, _period_cap(rng, unit)),
        frequency_cap=_sometimes(rng, 0.5, _frequency_cap(rng, name)),
        timezone=zone,
        utc_offsets=_ZONES[zone],
        dayparts=_EVEN_HOURS if rng.random() < 0.1 else (),
        billing=rng.choice(["allocation", "allocation", "outcome"]),
        pacing=rng.choice(["asap", "asap", "even"]),
        house=name == HOUSE,
    )


def _with_new_terms(rng, old, unit):
    """It keeps few of the old limits, or a family of three would hardly ever serve."""
    return replace(
        old,
        parent=rng.choice(_USUAL_PARENTS[old.id]),
        budget_micros=_sometimes(rng, 0.7, old.budget_micros),
        end_ms=_sometimes(rng, 0.7, old.end_ms),
        daily_cap_micros=_sometimes(rng, 0.5, old.daily_cap_micros),
        monthly_cap_micros=_sometimes(rng, 0.3, _period_cap(rng, unit)),
        goal=_sometimes(rng, 0.3, rng.randint(1, 25)),
        priority=rng.randint(1, 16),
        frequency_cap=rng.choices([None, old.frequency_cap, _several_caps(rng, old.id)], [3, 2, 1])[0],
        billing=rng.choice(_BILLINGS),
        hold_ms=rng.choice(_HOLDS),
        pacing=rng.choice(["asap", "asap", "even", "front"]),
    )


def new_campaigns(rng, unit, has_new_terms):
    names = CHILDREN + (PARENTS if has_new_terms else "") + (HOUSE if rng.random() < 0.2 else "")
    campaigns = [_old_campaign(rng, name, unit) for name in names]
    return [_with_new_terms(rng, each, unit) for each in campaigns] if has_new_terms else campaigns


def newcomer(rng, unit):
    return _old_campaign(rng, NEWCOMER, unit)


def ending(rng, old, traffic_flight):
    """Its flight ends early in the traffic, or else after it."""
    first_ms, last_ms = traffic_flight
    end_ms = first_ms + int((last_ms - first_ms) * rng.choice([0.1, 0.2, 0.3, 0.5, 2, 2]))
    return replace(old, start_ms=min(old.start_ms, first_ms), end_ms=end_ms)


def capped(old):
    """A tight frequency cap, and no price, so that the cap is what refuses its bids."""
    return replace(old, frequency_cap=FrequencyCap(1, CAP_PERIODS[old.id]), pacing="asap")


def adopted(rng, campaigns, unit):
    """Parents are made after an upgrade, for campaigns that have served already."""
    parents = [_old_campaign(rng, name, unit) for name in PARENTS]
    return [_with_new_terms(rng, each, unit) for each in (*campaigns, *parents)]


def edited(rng, old, unit, has_new_terms):
    """One or two limits are cut, raised, added or removed, or the campaign is moved, paused or resumed."""

    def scaled(amount, if_absent):
        return (
            if_absent if amount is None else min(amount * rng.choice([2, 5, 9, 15]) // 10, MAX_BUDGET_MICROS)
        )

    changes = [
        ("budget_micros", scaled(old.budget_micros, _budget(rng, unit))),
        ("budget_micros", _budget(rng, unit)),
        ("daily_cap_micros", scaled(old.daily_cap_micros, _period_cap(rng, unit))),
        ("daily_cap_micros", _sometimes(rng, 0.5, _period_cap(rng, unit))),
        ("frequency_cap", _sometimes(rng, 0.5, _frequency_cap(rng, old.id))),
        ("status", "paused"),
    ]
    if has_new_terms:
        changes += [
            ("parent", rng.choice(_USUAL_PARENTS[old.id])),
            ("parent", rng.choice([None, *CAP_PERIODS])),  # It may make a cycle or a fourth level.
            ("monthly_cap_micros", scaled(old.monthly_cap_micros, _period_cap(rng, unit))),
            ("goal", scaled(old.goal, rng.randint(1, 25))),
            (rng.choice(["budget_micros", "monthly_cap_micros", "goal"]), None),
            rng.choice([("billing", rng.choice(_BILLINGS)), ("hold_ms", rng.choice(_HOLDS))]),
            ("frequency_cap", _several_caps(rng, old.id)),
        ]
    # What kept it from serving is put right.
    mended = {"status": "active", "parent": old.parent if old.parent in _USUAL_PARENTS[old.id] else None}
    return replace(old, **mended | dict(rng.sample(changes, rng.randint(1, 2))))
