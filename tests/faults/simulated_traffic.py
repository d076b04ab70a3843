"""The simulator's inputs: impressions whose times may be wrong or out of order, and their outcomes."""

from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, at, decoded, impression

IMPRESSIONS, PARTITIONS = 100, 2
YEAR = 365 * DAY
# By how much a producer's clock may be wrong.
ERRORS = [sign * size for sign in (1, -1) for size in (20 * MINUTE, 2 * HOUR, 4 * DAY, 40 * DAY, 5 * YEAR)]
ERRORS.append(73 * YEAR)
_NEXT_MONTH = at("2026-04-01T00:00Z")
_BIDDERS = "abcd"  # In most runs no campaign is called d.


class Traffic:
    """Amounts are multiples of `unit`, so that some runs have them near their limit."""

    def __init__(self, rng, unit, lasts_for_weeks):
        self.gap = rng.choice(
            [3 * HOUR, 5 * HOUR] if lasts_for_weeks else [1, SECOND, MINUTE, 20 * MINUTE, 3 * HOUR]
        )
        self.errors, self.rerun_from = _errors(rng), IMPRESSIONS
        disorder_gaps, most_cost = rng.choice([0, 0, 3, 0 if lasts_for_weeks else 30]), 20
        # A rerun has right times, and then its first impressions are published again under new ids.
        (self.rerun,) = rng.choices([None, "days", "hours"], [7, 1, 2])
        if self.rerun:
            self.gap, self.errors, self.rerun_from = 4 * HOUR, [0] * IMPRESSIONS, 60
        if self.rerun == "hours":
            # This one aims at frequency caps whose wins were dropped. It is dense and in order, so that every
            # shard's clock follows it, and cheap, so that the budgets outlast it.
            self.gap, disorder_gaps, most_cost = 30 * MINUTE, 0, 2
        self.start = START if self.rerun or rng.random() < 0.7 else _NEXT_MONTH - IMPRESSIONS // 2 * self.gap
        self.flight = self.start, self.start + IMPRESSIONS * self.gap
        has_slots = not self.rerun and rng.random() < 0.5
        echo_share = rng.choice([0, 0.1, 0.3])
        self.impressions = []
        for j, error in enumerate(self.errors):
            bids = {
                name: (rng.randint(1, 30) * unit, rng.randint(0, most_cost) * unit)
                for name in rng.sample(_BIDDERS if rng.random() < 0.9 else _BIDDERS + "pq", rng.randint(0, 3))
            }
            time = self.start + j * self.gap + error + rng.randint(0, disorder_gaps * self.gap)
            fresh = impression(time, f"u{int(rng.random() ** 2 * 12)}", f"i{j}", **bids)
            if has_slots:
                fresh |= self._slot(rng, unit, time)
            earlier, dice = rng.choice(self.impressions or [fresh]), rng.random()
            if j >= self.rerun_from:
                self.impressions.append({**self.impressions[j - self.rerun_from], "id": fresh["id"]})
            elif dice < 0.05:  # An id comes again, in a copy or in the same user's next impression.
                self.impressions.append({**earlier, "time": time} if dice < 0.02 else earlier)
            elif dice < 0.08:  # Or with another user, who may be on another shard until a reshard.
                self.impressions.append({**fresh, "id": rng.choice(self.impressions[-3:] or [fresh])["id"]})
            elif dice < 0.08 + echo_share:
                # A late one with an earlier one's time, user and bids meets limits that may be forgotten.
                self.impressions.append({**earlier, "id": fresh["id"]})
            else:
                self.impressions.append(fresh)
        self.partitions = [decoded(decode_json, self.impressions[p::PARTITIONS]) for p in range(PARTITIONS)]
        outcomes = [
            {
                "id": each["id"],
                "user": each["user"] if rng.random() < 0.95 else None,
                "time": each["time"] + rng.choice([0, 0, 0, 0, 40 * MINUTE, 7 * HOUR]),
                "won": rng.random() < 0.7,
                "cost_micros": rng.choice([None, rng.randint(0, 25) * unit, rng.randint(0, 80) * unit]),
            }
            for each in self.impressions
            for _ in range(rng.choice([0, 1, 1, 1, 2]))
        ]
        outcomes = [outcome for outcome in outcomes for _ in range(1 + (rng.random() < 0.1))]
        self.outcomes = decoded(decode_outcomes, outcomes)

    def _slot(self, rng, unit, time):
        """The optional fields. Most impressions have some, and many are further slots of the last page."""
        fields, last = {}, self.impressions[-1] if self.impressions else {}
        if "exclusion_key" in last and rng.random() < 0.6:
            fields = {name: last[name] for name in ("user", "time", "exclusion_key")}
        elif rng.random() < 0.5:
            fields = {"exclusion_key": f"page{rng.randrange(8)}", **rng.choice([{}, {"user": None}])}
        if rng.random() < 0.2:
            fields["floor_micros"] = rng.randint(1, 30) * unit
        if rng.random() < 0.15:
            fields["answer_by"] = time + rng.choice([-1, 10, 100]) * self.gap
        return fields

    def second_era(self):
        """The number of the first impression whose time is wrong in a second way, or that begins a rerun."""
        first = next(filter(None, self.errors), 0)
        return min([self.rerun_from, *(j for j, error in enumerate(self.errors) if error not in (0, first))])


def _errors(rng):
    """The error in each impression's time: none, strays among right ones, or bursts."""
    errors = [0] * IMPRESSIONS
    for _ in range(rng.choice([0, 0, 1, 1, 2, 4])):
        error, start = rng.choice(ERRORS), rng.choice([0, *rng.sample(range(IMPRESSIONS), 3)])
        length, share = rng.choice([(1, 1), (6, 1), (20, 1), (45, 1), (IMPRESSIONS, 0.05), (60, 0.5)])
        for j in range(start, min(start + length, IMPRESSIONS)):
            if rng.random() < share:
                errors[j] = error
    return errors
