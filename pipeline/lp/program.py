"""The allocation LP as callers state it, and the cleaned form in which it is solved."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel

MONEY, COUNT = 0, 1  # the units of a row: a win uses its cost of the first, and 1 of the second


class Rows(NamedTuple):
    """Limits that any campaigns may share. Row `row[k]` binds the campaign `member[k]`."""

    limit: np.ndarray  # float64; the members of a row with 0 or less take no part, and inf is no limit
    unit: np.ndarray  # MONEY or COUNT
    penalty: np.ndarray  # float64: the cost of each impression by which a COUNT row is left short
    row: np.ndarray
    member: np.ndarray


NO_ROWS = Rows(*(np.empty(0, dtype) for dtype in (float, np.int64, float, np.int64, np.int64)))


def joined(*parts: Rows) -> Rows:
    before = np.cumsum([0, *(len(part.limit) for part in parts)])
    moved = (part._replace(row=part.row + offset) for part, offset in zip(parts, before, strict=False))
    return Rows._make(map(np.concatenate, zip(*moved, strict=True)))


class Problem(NamedTuple):
    """The LP's input, which the solver never changes. Impression j has the bids first[j]:first[j + 1].

    To the solver, a campaign is any set of bids that use the same rows. So a limit on some of a real
    campaign's bids, such as those of one month, is stated by splitting it into several.
    """

    first: np.ndarray  # int64
    campaign: np.ndarray  # int32 for each bid, an index into budget
    value: np.ndarray  # int64 or float64 for each bid
    cost: np.ndarray  # int64 or float64 for each bid
    budget: np.ndarray  # float64; a campaign with 0 or less takes no part, and inf is no limit
    weight: np.ndarray | None = None  # float64: how many impressions each one stands for
    rows: Rows = NO_ROWS


class Bids(NamedTuple):
    """A program's impressions and their bids. Kernels index these arrays unchecked."""

    first: np.ndarray
    weight: np.ndarray
    least_scale: np.ndarray  # the lowest scale among each impression's bids
    campaign: np.ndarray
    value: np.ndarray
    cost: np.ndarray
    # The size of a bid: its value, or its impression's best if it counts towards a goal. It is positive.
    scale: np.ndarray


class Program(NamedTuple):
    """A problem without the bids that cannot earn, and with identical impressions merged.

    The campaigns' budgets are its first rows. A campaign has a meter for each unit, numbered
    2 * campaign + unit, and a row limits the sum of some meters. A meter's tariff is the sum of the prices
    of its rows, so a bid's margin is its value, less its cost times one tariff, less the other.
    """

    bids: Bids
    campaigns: int
    row: np.ndarray  # In order. Row row[k] counts the meter meter[k]. Rows that cannot matter are left out.
    meter: np.ndarray
    limit: np.ndarray  # positive and finite
    demand: np.ndarray  # what each row would use if all its bids won
    lowest: np.ndarray  # the lowest price: 0, or minus the penalty
    ceiling: np.ndarray  # the price above which none of a row's bids earns; `lowest` if the row cannot fill
    goal_scale: np.ndarray  # the mean scale of the bids in a row that has a penalty, and otherwise 0

    @property
    def can_fill(self) -> np.ndarray:
        return self.ceiling > self.lowest

    @property
    def promised(self) -> float:
        """The size of the goals in money. Errors are measured against it if the bids are worth less."""
        return float((self.goal_scale * np.minimum(self.limit, self.demand)).sum())

    def tariffs(self, prices: np.ndarray) -> np.ndarray:
        return np.bincount(self.meter, prices[self.row], 2 * self.campaigns).astype(float, copy=False)

    def by_row(self, by_meter: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, by_meter[self.meter], len(self.limit)).astype(float, copy=False)

    def least_of_rows(self, by_row: np.ndarray, most: float) -> np.ndarray:
        """For each [campaign, unit], the least among its rows, or `most`."""
        least = np.full(2 * self.campaigns, most)
        np.minimum.at(least, self.meter, by_row[self.row])
        return least.reshape(-1, 2)

    def metered(self, bids: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """What each meter reads when each of `bids` wins its `amount` of impressions."""
        campaign = self.bids.campaign[bids]
        used = (
            np.bincount(campaign, each, self.campaigns) for each in (amount * self.bids.cost[bids], amount)
        )
        return np.stack(list(used), axis=1, dtype=float).ravel()


class Allocation(NamedTuple):
    """A fractional allocation, in which bids[k] wins share[k] of impression[k]."""

    impression: np.ndarray
    bids: np.ndarray
    share: np.ndarray


def prepare(problem: Problem) -> Program:
    """Clean a problem for the solver. Raises ValueError if its arrays do not fit together."""
    _check(problem)
    campaigns, count = len(problem.budget), len(problem.first) - 1
    each = np.arange(campaigns)
    budgets = Rows(
        np.array(problem.budget, float), np.full(campaigns, MONEY), np.zeros(campaigns), each, each
    )
    limit, unit, penalty, row, member = joined(budgets, problem.rows)
    order = row.argsort(kind="stable")
    row, member = row[order], member[order]
    meter = 2 * member + unit[row]

    # The most that a campaign's goals can add to its bids' margins. It is -inf if it takes no part.
    bonus = np.bincount(member, np.where(limit > 0, penalty, -np.inf)[row], campaigns).astype(float)
    value = np.array(problem.value, np.float64)
    bids = Bids(
        first=np.array(problem.first, np.int64),
        weight=np.ones(count) if problem.weight is None else np.array(problem.weight, np.float64),
        least_scale=np.empty(count),
        campaign=np.array(problem.campaign, np.int32),
        value=value,
        cost=np.array(problem.cost, np.float64),
        scale=np.empty(len(value)) if penalty.any() else value,
    )
    usual_scale = 0.0
    if penalty.any():
        usual_scale = float(value[value > 0].mean() if (value > 0).any() else penalty[penalty > 0].min())
    totals = np.zeros((3, 2 * campaigns))
    count = _compact(bids, bonus, usual_scale, totals, np.full(2 << count.bit_length(), -1, np.int64))
    sizes = (count + 1, count, count, *[bids.first[count]] * 4)
    bids = Bids._make(column[:size] for column, size in zip(bids, sizes, strict=True))

    demand, scales = (np.bincount(row, each[meter], len(limit)).astype(float) for each in totals[:2])
    ceiling = np.zeros(len(limit))
    np.maximum.at(ceiling, row, totals[2, meter])
    can_fill, is_goal = demand > np.maximum(limit, 0), (penalty > 0) & (limit > 0)
    lowest, matters = np.where(is_goal, -penalty, 0.0), can_fill | is_goal
    return Program(
        bids=bids,
        campaigns=campaigns,
        row=row[matters[row]],
        meter=meter[matters[row]],
        limit=np.where(matters, limit, 2 * demand + 1),
        demand=demand,
        lowest=lowest,
        ceiling=np.where(can_fill, ceiling, lowest),
        goal_scale=is_goal * scales / np.maximum(demand, 1e-300),
    )


def _check(problem: Problem) -> None:
    first, bids, rows = problem.first, len(problem.campaign), problem.rows
    if len(first) == 0 or first[0] < 0 or first[-1] > bids or (np.diff(first) < 0).any():
        raise ValueError("first must rise from 0 to the number of bids")
    columns = problem._asdict() | rows._asdict()
    for name, size, low, high in (
        ("campaign", bids, 0, len(problem.budget)),
        ("value", bids, -np.inf, np.inf),
        ("cost", bids, 0, np.inf),
        ("weight", len(first) - 1, 0, np.inf),
        ("unit", len(rows.limit), MONEY, COUNT + 1),
        ("penalty", len(rows.limit), 0, np.inf),
        ("row", len(rows.row), 0, len(rows.limit)),
        ("member", len(rows.row), 0, len(problem.budget)),
    ):
        if (column := columns[name]) is None:
            continue
        if len(column) != size:
            raise ValueError(f"{name} has {len(column)} entries, not {size}")
        if size and not (low <= column.min() and column.max() < high):
            raise ValueError(f"every {name} must be at least {low} and below {high}")
    for name in ("budget", "limit"):
        if np.isnan(columns[name]).any():
            raise ValueError(f"every {name} must be a number")
    if ((rows.penalty > 0) & ((rows.unit != COUNT) | (rows.limit == np.inf))).any():
        raise ValueError("only a row that limits a count can have a penalty")


@kernel
def _are_same(bids: Bids, one: int, other: int, size: int) -> bool:
    for k in range(size):
        a, b = one + k, other + k
        if (
            bids.campaign[a] != bids.campaign[b]
            or bids.value[a] != bids.value[b]
            or bids.cost[a] != bids.cost[b]
        ):
            return False
    return True


@kernel
def _compact(bids: Bids, bonus: np.ndarray, usual_scale: float, totals: np.ndarray, seen: np.ndarray) -> int:
    """Clean the bids in place and count the impressions left. `seen` is an empty hash table.

    `totals` gets three figures for each meter: its demand, the sum of its bids' scales, and its ceiling.
    """
    first, weight, least_scale, campaign, value, cost, scale = bids
    demand, scales, ceiling = totals[0], totals[1], totals[2]
    kept, at, start = 0, 0, first[0]
    first[0] = 0
    for j in range(len(weight)):
        end, count = first[j + 1], weight[j]
        digest, least, goal_scale = 0, np.inf, usual_scale
        for b in range(start, end if usual_scale else start):
            goal_scale = max(goal_scale, abs(value[b]))
        for b in range(start, end):
            c = campaign[b]
            if count <= 0 or value[b] + bonus[c] <= 0:
                continue
            size = goal_scale if bonus[c] > 0 else value[b]
            money, wins, most = 2 * c + MONEY, 2 * c + COUNT, max(value[b] + bonus[c], size)
            demand[money] += count * cost[b]
            if cost[b] > 0:
                ceiling[money] = max(ceiling[money], most / cost[b])
            demand[wins] += count
            scales[wins] += count * size
            ceiling[wins] = max(ceiling[wins], most)
            campaign[at], value[at], cost[at], scale[at] = c, value[b], cost[b], size
            least = min(least, size)
            amounts = np.float64(value[at]).view(np.int64) + 31 * np.float64(cost[at]).view(np.int64)
            digest = ((digest ^ amounts) + c) * 0x2545F4914F6CDD1D
            digest ^= digest >> 32
            at += 1
        start, length = end, at - first[kept]
        if length == 0:
            continue
        slot = ((digest * 0x2545F4914F6CDD1D) >> 24) & (len(seen) - 1)
        while seen[slot] >= 0:
            twin = seen[slot]
            if first[twin + 1] - first[twin] == length and _are_same(bids, first[twin], first[kept], length):
                break
            slot = (slot + 1) & (len(seen) - 1)
        if seen[slot] >= 0:
            weight[seen[slot]] += count
            at = first[kept]
        else:
            seen[slot], weight[kept], least_scale[kept] = kept, count, least
            kept += 1
            first[kept] = at
    return kept
