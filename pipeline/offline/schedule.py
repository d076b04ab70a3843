"""Handing a long book of campaigns to the shards a little ahead of need, as a user would apply it."""

from collections.abc import Iterable

import numpy as np

from pipeline.engine.bounds import DAY_MS, NO_END_MS
from pipeline.engine.campaign import Campaign, campaign_key, lineage

AHEAD_CAMPAIGNS = 1000  # The shards get at least so many at a time, so a short book goes to them whole.


class Schedule:
    """A campaign is handed over a day before it starts, or at the first bid for it if that is sooner."""

    def __init__(self) -> None:
        self.campaigns: dict[str, Campaign] = {}
        self._waiting: dict[int, int] = {}  # by key, each one's place in the last edit
        self._edit: list[Campaign] = []
        self._latest_first: list[Campaign] = []

    def edit(self, campaigns: Iterable[Campaign], *, at_once: bool) -> list[Campaign]:
        """Take an edit, and return what to hand over now. Only a first edit is ever held back."""
        at_once |= bool(self.campaigns)
        edit = [*(self._edit[place] for place in self._waiting.values()), *campaigns]
        self._edit = list({campaign.id: campaign for campaign in edit}.values())
        self.campaigns |= {campaign.id: campaign for campaign in self._edit}
        self._waiting = {campaign_key(campaign.id): place for place, campaign in enumerate(self._edit)}
        self._latest_first = sorted(self._edit, key=lambda campaign: -campaign.start_ms)
        # House campaigns win without a bid, and the clock judges times by the span of all the flights.
        needed = [campaign for campaign in self._edit if campaign.house]
        needed += [*self._latest_first[:1], *sorted(self._edit, key=lambda each: each.until_ms)[-1:]]
        return self._hand_over(needed + self._next_to_start(NO_END_MS if at_once else 0))

    def due(self, bidders: np.ndarray, clock_ms: int) -> list[Campaign]:
        """What to hand over before a batch in which the campaigns with these keys bid."""
        if not self._waiting:
            return []
        places = (self._waiting[key] for key in bidders.tolist() if key in self._waiting)
        needed = [self._edit[place] for place in places]
        if self._latest_first[-1].start_ms < clock_ms + DAY_MS:
            needed += self._next_to_start(clock_ms + DAY_MS)
        return self._hand_over(needed)

    def _next_to_start(self, by_ms: int) -> list[Campaign]:
        queue, taken = self._latest_first, []
        until_ms = max(by_ms, queue[-AHEAD_CAMPAIGNS:][0].start_ms) if queue else 0
        while queue and queue[-1].start_ms <= until_ms:
            taken.append(queue.pop())
        return taken

    def _hand_over(self, campaigns: list[Campaign]) -> list[Campaign]:
        keys = {campaign_key(each.id) for campaign in campaigns for each in lineage(campaign, self.campaigns)}
        return [
            self._edit[at] for at in sorted(self._waiting.pop(key) for key in keys if key in self._waiting)
        ]
