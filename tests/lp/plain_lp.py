"""The whole LP handed to PuLP and CBC as it stands: the reference for answers and for speed."""

from collections import defaultdict

import numpy as np
import pulp


def solve_plain(problem):
    """The optimum of a `Problem`, and its campaigns' prices."""
    model = pulp.LpProblem("plain", pulp.LpMinimize)
    gains, by_campaign, by_group = [], defaultdict(list), defaultdict(list)
    for j in range(len(problem.first) - 1):
        wins = []
        for b in range(problem.first[j], problem.first[j + 1]):
            campaign = int(problem.campaign[b])
            if problem.budget[campaign] <= 0:
                continue
            won = model.add_variable(f"x{b}", 0)
            wins.append((won, 1))
            gains.append((won, -float(problem.value[b])))
            by_campaign[campaign].append((won, float(problem.cost[b])))
            if problem.group is not None and problem.group[b] >= 0:
                by_group[int(problem.group[b])].append((won, 1))
        if wins:
            model += pulp.LpAffineExpression(wins) <= (1 if problem.weight is None else problem.weight[j])
    prices = np.zeros(len(problem.budget))
    if not gains:
        return 0.0, prices
    budget_rows = {i: pulp.LpAffineExpression(terms) <= problem.budget[i] for i, terms in by_campaign.items()}
    for row in budget_rows.values():
        model += row
    for group, terms in by_group.items():
        model += pulp.LpAffineExpression(terms) <= problem.group_limit[group]
    model.setObjective(pulp.LpAffineExpression(gains))
    status = model.solve(pulp.COIN_CMD(path=pulp.PULP_CBC_CMD.pulp_cbc_path, mip=False, msg=False))
    if status != pulp.LpStatusOptimal:
        raise RuntimeError(f"CBC ended with the status {pulp.LpStatus[status]}")
    for campaign, row in budget_rows.items():
        prices[campaign] = -row.pi
    return sum(won.value() * -gain for won, gain in gains), prices
