"""The allocation LP as callers state it, and the cleaned form in which it is solved."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel

NO_GROUP = -1


class Problem(NamedTuple):
    """The LP's input, which the solver never changes. Impression j has the bids first[j]:first[j + 1]."""

    first: np.ndarray  # int64
    campaign: np.ndarray  # int32 for each bid, an index into budget
    value: np.ndarray  # int64 or float64 for each bid
    cost: np.ndarray  # int64 or float64 for each bid
    budget: np.ndarray  # float64; a campaign with 0 or less takes no part, and inf is no limit
    weight: np.ndarray | None = None  # float64: how many impressions each one stands for
    group: np.ndarray | None = None  # int32 for each bid, an index into group_limit or NO_GROUP
    group_limit: np.ndarray | None = None  # float64: how many impressions each group's bids may win


class Program(NamedTuple):
    """A problem without the bids that cannot earn, and with identical impressions merged.

    A row is one constraint of the LP: the campaigns' budgets come first, then the groups' limits. A winning
    bid uses its cost in its campaign's row, and 1 in its group's. Kernels index these arrays unchecked.
    """

    first: np.ndarray
    weight: np.ndarray
    least_value: np.ndarray  # the lowest value among each impression's bids
    campaign: np.ndarray
    group: np.ndarray  # a row or NO_GROUP for each bid; empty when no bid has one
    value: np.ndarray
    cost: np.ndarray
    limit: np.ndarray  # positive and finite
    demand: np.ndarray  # what each row would use if all its bids won
    ceiling: np.ndarray  # the price above which none of a row's bids earns; 0 if the row cannot fill

    def groups_of(self, bids: np.ndarray) -> np.ndarray:
        return self.group[bids] if len(self.group) else np.full(len(bids), NO_GROUP, np.int32)

    def use(self, bids: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """How much of each row is used when each of `bids` wins its `amount` of impressions."""
        use = np.zeros(len(self.limit))
        use += np.bincount(self.campaign[bids], amount * self.cost[bids], len(use))
        if len(self.group):
            use += np.bincount(self.group[bids] + 1, amount, len(use) + 1)[1:]
        return use


class Allocation(NamedTuple):
    """A fractional allocation, in which bids[k] wins share[k] of impression[k]."""

    impression: np.ndarray
    bids: np.ndarray
    share: np.ndarray


def prepare(problem: Problem) -> Program:
    """Clean a problem for the solver. Raises ValueError if its arrays do not fit together."""
    _check(problem)
    limit = np.array(problem.budget, np.float64)
    group = np.empty(0, np.int32)
    if problem.group is not None and problem.group_limit is not None:
        group = np.where(problem.group == NO_GROUP, NO_GROUP, problem.group + len(limit)).astype(np.int32)
        limit = np.concatenate([limit, problem.group_limit])
    count = len(problem.first) - 1
    program = Program(
        first=np.array(problem.first, np.int64),
        weight=np.ones(count) if problem.weight is None else np.array(problem.weight, np.float64),
        least_value=np.empty(count),
        campaign=np.array(problem.campaign, np.int32),
        group=group,
        value=np.array(problem.value, np.float64),
        cost=np.array(problem.cost, np.float64),
        limit=limit,
        demand=np.zeros(len(limit)),
        ceiling=np.zeros(len(limit)),
    )
    count = _compact(program, np.full(2 << count.bit_length(), -1, np.int64))
    bids = program.first[count]
    can_fill = program.demand > np.maximum(limit, 0)
    return program._replace(
        first=program.first[: count + 1],
        weight=program.weight[:count],
        least_value=program.least_value[:count],
        campaign=program.campaign[:bids],
        group=group[:bids],
        value=program.value[:bids],
        cost=program.cost[:bids],
        limit=np.where(can_fill, limit, 2 * program.demand + 1),
        ceiling=np.where(can_fill, program.ceiling, 0.0),
    )


def _check(problem: Problem) -> None:
    first, bids = problem.first, len(problem.campaign)
    if len(first) == 0 or first[0] < 0 or first[-1] > bids or (np.diff(first) < 0).any():
        raise ValueError("first must rise from 0 to the number of bids")
    if (problem.group is None) != (problem.group_limit is None):
        raise ValueError("group and group_limit must be given together")
    groups = 0 if problem.group_limit is None else len(problem.group_limit)
    for name, size, low, high in (
        ("campaign", bids, 0, len(problem.budget)),
        ("value", bids, -np.inf, np.inf),
        ("cost", bids, 0, np.inf),
        ("weight", len(first) - 1, 0, np.inf),
        ("group", bids, NO_GROUP, groups),
    ):
        column = getattr(problem, name)
        if column is None:
            continue
        if len(column) != size:
            raise ValueError(f"{name} has {len(column)} entries, not {size}")
        if size and not (low <= column.min() and column.max() < high):
            raise ValueError(f"every {name} must be at least {low} and below {high}")
    for name in ("budget", "group_limit"):
        column = getattr(problem, name)
        if column is not None and np.isnan(column).any():
            raise ValueError(f"every {name} must be a number")


@kernel
def _compact(program: Program, seen: np.ndarray) -> int:
    """Clean the program in place and count the impressions left. `seen` is an empty hash table."""
    first, weight, least_value, campaign, group, value, cost, limit, demand, ceiling = program
    grouped = len(group) > 0
    kept, at, start = 0, 0, first[0]
    first[0] = 0
    for j in range(len(weight)):
        end, count = first[j + 1], weight[j]
        digest, least = 0, np.inf
        for b in range(start, end):
            c, g = campaign[b], group[b] if grouped else NO_GROUP
            if count <= 0 or value[b] <= 0 or limit[c] <= 0 or (g != NO_GROUP and limit[g] <= 0):
                continue
            demand[c] += count * cost[b]
            if cost[b] > 0:
                ceiling[c] = max(ceiling[c], value[b] / cost[b])
            if g != NO_GROUP:
                demand[g] += count
                ceiling[g] = max(ceiling[g], value[b])
            if grouped:
                group[at] = g
            campaign[at], value[at], cost[at] = c, value[b], cost[b]
            least = min(least, value[at])
            amounts = np.float64(value[at]).view(np.int64) + 31 * np.float64(cost[at]).view(np.int64)
            digest = ((digest ^ amounts) + c + (g << 20)) * 0x2545F4914F6CDD1D
            digest ^= digest >> 32
            at += 1
        start, size = end, at - first[kept]
        if size == 0:
            continue
        slot = ((digest * 0x2545F4914F6CDD1D) >> 24) & (len(seen) - 1)
        while seen[slot] >= 0:
            twin = seen[slot]
            same = first[twin + 1] - first[twin] == size
            for k in range(size if same else 0):
                a, b = first[twin] + k, first[kept] + k
                same = campaign[a] == campaign[b] and value[a] == value[b] and cost[a] == cost[b]
                if not same or (grouped and group[a] != group[b]):
                    same = False
                    break
            if same:
                break
            slot = (slot + 1) & (len(seen) - 1)
        if seen[slot] >= 0:
            weight[seen[slot]] += count
            at = first[kept]
        else:
            seen[slot], weight[kept], least_value[kept] = kept, count, least
            kept += 1
            first[kept] = at
    return kept
