"""The whole LP handed to PuLP and CBC as it stands: the reference for answers and for speed."""

from collections import defaultdict

import numpy as np
import pulp

from pipeline.lp.program import COUNT


def solve_plain(problem):
    """The optimum of a `Problem` after its penalties, and its campaigns' prices."""
    model, rows = pulp.LpProblem("plain", pulp.LpMinimize), problem.rows
    closed = {*np.flatnonzero(problem.budget <= 0), *rows.member[rows.limit[rows.row] <= 0]}
    bonus = np.bincount(rows.member, rows.penalty[rows.row], len(problem.budget))
    gains, by_campaign = [], defaultdict(list)
    for j in range(len(problem.first) - 1):
        wins = []
        for b in range(problem.first[j], problem.first[j + 1]):
            campaign = int(problem.campaign[b])
            if campaign in closed:
                continue
            won = model.add_variable(f"x{b}", 0)
            wins.append((won, 1))
            gains.append((won, -float(problem.value[b] + bonus[campaign])))
            by_campaign[campaign].append((won, float(problem.cost[b])))
        if wins:
            model += pulp.LpAffineExpression(wins) <= (1 if problem.weight is None else problem.weight[j])
    prices = np.zeros(len(problem.budget))
    # Every promised impression is charged its penalty, and a win earns it back.
    promised = sum(
        penalty * limit for penalty, limit in zip(rows.penalty, rows.limit, strict=True) if penalty
    )
    if not gains:
        return -promised, prices
    budget_rows = {
        campaign: pulp.LpAffineExpression(terms) <= problem.budget[campaign]
        for campaign, terms in by_campaign.items()
        if problem.budget[campaign] < np.inf
    }
    for row in budget_rows.values():
        model += row
    for number, (limit, unit) in enumerate(zip(rows.limit, rows.unit, strict=True)):
        terms = [term for member in rows.member[rows.row == number] for term in by_campaign[member]]
        if terms:
            model += (
                pulp.LpAffineExpression([(won, 1 if unit == COUNT else cost) for won, cost in terms]) <= limit
            )
    model.setObjective(pulp.LpAffineExpression(gains))
    status = model.solve(pulp.COIN_CMD(path=pulp.PULP_CBC_CMD.pulp_cbc_path, mip=False, msg=False))
    if status != pulp.LpStatusOptimal:
        raise RuntimeError(f"CBC ended with the status {pulp.LpStatus[status]}")
    for campaign, row in budget_rows.items():
        prices[campaign] = -row.pi
    return sum(won.value() * -gain for won, gain in gains) - promised, prices
