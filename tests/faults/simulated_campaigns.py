"""The simulator's campaigns, and the edits that their owners make."""

from msgspec.structs import replace

from pipeline.engine.bounds import MAX_BUDGET_MICROS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import FrequencyCap
from tests.scenario import DAY, HOUR, START, campaign

# A cap's period never changes, since a longer one would count only the wins that are still remembered.
CAP_PERIODS = {"a": HOUR, "b": HOUR, "c": DAY}
ALWAYS = MIN_TIME_MS, MAX_TIME_MS
_FLIGHTS = [(START, START + 30 * DAY), (START - 60 * DAY, START + 60 * DAY), ALWAYS]
_EVEN_HOURS = tuple((minute, minute + 60) for minute in range(0, 7 * 24 * 60, 120))


def _budget(rng, unit):
    return rng.choices([rng.randrange(20, 400) * unit, 2000 * unit, MAX_BUDGET_MICROS], [7, 2, 1])[0]


def _daily_cap(rng, unit):
    """Sparse traffic has only a few impressions a day, and so needs a small cap to meet."""
    return MAX_BUDGET_MICROS if rng.random() < 0.05 else rng.randrange(10, rng.choice([30, 200])) * unit


def _frequency_cap(rng, name):
    return FrequencyCap(rng.choice([1, 1, 1, 2, 3]), CAP_PERIODS[name])


def new_campaign(rng, name, unit):
    return campaign(
        name,
        _budget(rng, unit),
        *rng.choice(_FLIGHTS),
        daily_cap_micros=rng.choice([None, _daily_cap(rng, unit)]),
        frequency_cap=rng.choice([None, _frequency_cap(rng, name)]),
        utc_offsets=rng.choice([(), ((0, -8 * HOUR),), ((0, HOUR), (START + DAY, 2 * HOUR))]),
        dayparts=_EVEN_HOURS if rng.random() < 0.1 else (),
        billing=rng.choice(["allocation", "allocation", "outcome"]),
        pacing=rng.choice(["asap", "asap", "even"]),
    )


def edited(rng, old, unit):
    """One or two limits are cut, raised, added or removed, or the campaign is paused or resumed."""

    def scaled(micros):
        return min(micros * rng.choice([2, 5, 9, 15]) // 10, MAX_BUDGET_MICROS)

    daily = old.daily_cap_micros
    changes = [
        ("budget_micros", scaled(old.budget_micros)),
        ("budget_micros", rng.choice([scaled(old.budget_micros), _budget(rng, unit)])),
        ("daily_cap_micros", _daily_cap(rng, unit) if daily is None else scaled(daily)),
        ("daily_cap_micros", rng.choice([None, _daily_cap(rng, unit)])),
        ("frequency_cap", rng.choice([None, _frequency_cap(rng, old.id)])),
        ("status", "paused"),
    ]
    return replace(old, **{"status": "active", **dict(rng.sample(changes, rng.randint(1, 2)))})
