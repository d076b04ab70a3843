"""The Python API: the solver and the engine, in the caller's process. Import it from `pipeline`."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline import lp
from pipeline._single_decision import BAD_INPUT, bind_shard, decide_one
from pipeline.engine.batch import NO_USER
from pipeline.engine.bounds import MAX_AMOUNT_MICROS, MAX_BIDS, MAX_TIME_MS, MIN_TIME_MS, NO_END_MS
from pipeline.engine.campaign import campaign_key
from pipeline.engine.entries import Change, Edit, Plan, Tuning
from pipeline.engine.reasons import Reason
from pipeline.engine.rules import PACE, Rule
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.formats.campaigns import read_sheet, resolve, sheet_of
from pipeline.formats.fields import NOBODY

_INT64 = np.dtype(np.int64)
_REASONS = [reason.name.lower() for reason in Reason]
_RULES = {"greedy": Rule.GREEDY, "fixed": Rule.FIXED, "rolling": Rule.ROLLING}
_DECISIONS_PER_BINDING = 4096
_new_tuple = tuple.__new__  # Makes a Decision without the cost of its Python-level constructor.


class Prices(NamedTuple):
    """A solution. The optimum lies between `value`, which a fractional allocation earns, and `bound`."""

    prices: np.ndarray
    spend: np.ndarray
    value: float
    bound: float
    gap: float


class Decision(NamedTuple):
    campaign: str | None
    value_micros: int
    cost_micros: int
    reason: str


def solve_prices(
    budgets: ArrayLike,
    impressions: ArrayLike,
    campaigns: ArrayLike,
    values: ArrayLike,
    costs: ArrayLike | None = None,
    *,
    gap: float = 1e-4,
    time_limit_s: float | None = None,
) -> Prices:
    """Find the price of each budget. The other arrays have one entry for each bid, in any order.

    Bids with the same entry in `impressions` compete, and `campaigns` indexes `budgets`.
    """
    try:
        budget, value = np.asarray(budgets, float), np.asarray(values, float)
        cost = value if costs is None else np.asarray(costs, float)
        impression, campaign = np.asarray(impressions), _integers(campaigns, "campaigns")
        if budget.ndim != 1 or not impression.shape == campaign.shape == value.shape == cost.shape:
            raise ValueError("the arrays must be flat, and all but budgets of one length")
        order = np.argsort(impression, kind="stable")
        first = np.append(np.unique(impression[order], return_index=True)[1], len(order))
        problem = lp.Problem(first, campaign[order], value=value[order], cost=cost[order], budget=budget)
        solution = lp.solve(problem, gap=gap, time_limit_s=time_limit_s)
    except ValueError as error:
        raise DualpaceError(f"solve_prices: {error}") from None
    return Prices(
        prices=solution.prices,
        spend=solution.spend,
        value=solution.value,
        bound=solution.bound,
        gap=solution.gap,
    )


class Allocator:
    """Decides impressions one at a time, within every limit. For one thread; its state is in memory.

    `campaigns` is a campaigns file, or its rows as mappings. Under `rolling` each price is corrected as
    spend runs ahead of or behind an even pace; under `fixed` it stays as set; `greedy` has none.
    """

    def __init__(
        self, campaigns: str | os.PathLike[str] | Iterable[Mapping[str, object]], rule: str = "rolling"
    ) -> None:
        if rule not in _RULES:
            raise DualpaceError(f"rule must be one of {', '.join(_RULES)}, not {rule!r}")
        is_path = isinstance(campaigns, str | os.PathLike)
        terms = resolve(read_sheet(Path(campaigns)) if is_path else sheet_of(campaigns))  # type: ignore[arg-type]
        for campaign in terms:
            if campaign.billing != "allocation":
                raise DualpaceError(
                    f"{campaign.id!r} is billed on {campaign.billing}, which needs the worker or replay"
                )
        self.campaign_ids = tuple(campaign.id for campaign in terms)
        self._ids_by_index = (None, *self.campaign_ids)
        self._rule, self._shard = _RULES[rule], Shard()
        self._shard.tune(Tuning(retire_after_ms=NO_END_MS))  # Callers name campaigns by index.
        self._shard.apply(Edit(1, list(map(Change, terms))))
        self.set_prices([0.0] * len(terms))

    def set_prices(self, prices: ArrayLike) -> None:
        """One price for each of `campaign_ids`, in that order."""
        price = np.asarray(prices, float)
        if price.shape != (len(self.campaign_ids),) or not all(0 <= each < math.inf for each in price):
            raise DualpaceError(f"prices must be {len(self.campaign_ids)} finite numbers, none negative")
        paces = np.zeros(len(price), PACE)
        paces["price"] = price
        keys = np.array(list(map(campaign_key, self.campaign_ids)), np.int64)
        clock_ms = self._shard.progress.plan_clock_ms
        self._shard.apply(Plan(self._rule, clock_ms, keys=keys, versions=np.ones_like(keys), paces=paces))
        self._decisions_left = 0

    def spend_micros(self) -> dict[str, int]:
        """By campaign. A parent's spend includes that of the campaigns below it."""
        accounts = self._shard.books.accounts[1:]
        spend = (accounts["spend_micros"] + accounts["below_spend_micros"]).tolist()
        return dict(zip(self.campaign_ids, spend, strict=True))

    def decide(
        self,
        time_ms: int,
        campaigns: ArrayLike,
        values: ArrayLike,
        costs: ArrayLike,
        user: str | None = None,
        floor_micros: int | None = None,
        exclusion_key: str | None = None,
    ) -> Decision:
        """Allocate and charge one impression. `campaigns` indexes `campaign_ids`; amounts are micros.

        Arrays of int64 are the fastest.
        """
        if not self._decisions_left:
            self._bound_shard = bind_shard(self._shard, self._rule, _DECISIONS_PER_BINDING)
            self._decisions_left = _DECISIONS_PER_BINDING
        self._decisions_left -= 1
        if type(time_ms) is not int or not MIN_TIME_MS <= time_ms < MAX_TIME_MS:
            time_ms = _time(time_ms)
        reason, index, value, cost = decide_one(
            self._bound_shard,
            _integers(campaigns, "campaigns"),
            _integers(values, "values"),
            _integers(costs, "costs"),
            time_ms,
            (hash(user) or 1) if user and user != NOBODY else NO_USER,
            0 if floor_micros is None else _floor(floor_micros),
            (hash(exclusion_key) or 1) if exclusion_key else 0,
        )
        if reason == BAD_INPUT:
            raise DualpaceError(
                f"campaigns, values and costs must have one length, of at most {MAX_BIDS:,}; each campaign "
                f"must index campaign_ids, and each amount be from 0 to {MAX_AMOUNT_MICROS:,}"
            )
        return _new_tuple(Decision, (self._ids_by_index[index], value, cost, _REASONS[reason]))


def _time(time_ms: object) -> int:
    if isinstance(time_ms, np.integer) and MIN_TIME_MS <= time_ms < MAX_TIME_MS:
        return int(time_ms)
    raise DualpaceError(f"time_ms must be whole epoch milliseconds from 1973 to 2200, not {time_ms!r}")


def _floor(micros: object) -> int:
    if (type(micros) is int or isinstance(micros, np.integer)) and 0 <= micros <= MAX_AMOUNT_MICROS:
        return int(micros)
    raise DualpaceError(
        f"floor_micros must be a whole number from 0 to {MAX_AMOUNT_MICROS:,}, not {micros!r}"
    )


def _integers(numbers: Any, name: str) -> np.ndarray:
    if type(numbers) is np.ndarray and numbers.dtype is _INT64 and numbers.ndim == 1:
        return numbers
    array = np.asarray(numbers)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise DualpaceError(f"{name} must be a flat array of integers")
    return array.astype(_INT64)
