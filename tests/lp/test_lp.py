import os
import tempfile

import numpy as np
import pytest

from pipeline.lp import Problem, cbc, softmax, solve
from pipeline.lp.certificate import Certificate
from pipeline.lp.program import COUNT, MONEY, NO_ROWS, Rows, prepare
from pipeline.lp.smooth import COLD_START_TEMPERATURE, cool
from tests.lp.plain_lp import solve_plain


def problem_of(impressions, budget, *rows, weight=None):
    """Each impression is a list of (campaign, value, cost), and each row (limit, unit, penalty, members)."""
    bids = np.array([bid for bids in impressions for bid in bids], np.int64).reshape(-1, 3)
    first = np.cumsum([0, *map(len, impressions)])
    weight = None if weight is None else np.array(weight, float)
    campaign, budget = bids[:, 0].astype(np.int32), np.array(budget, float)
    return Problem(first, campaign, bids[:, 1], bids[:, 2], budget, weight, rows_of(rows))


def rows_of(rows):
    if not rows:
        return NO_ROWS
    limit, unit, penalty, members = zip(*rows, strict=True)
    row = np.repeat(np.arange(len(rows)), list(map(len, members)))
    return Rows(
        np.array(limit, float), np.array(unit), np.array(penalty, float), row, np.concatenate(members)
    )


def with_order_book(problem, seed):
    """Add parents on two levels, and goals of three priorities. Some bid 0, and some cannot be met."""
    rng, campaigns = np.random.default_rng(seed), len(problem.budget)
    families = [*np.array_split(np.arange(campaigns), campaigns // 2), np.arange(4)]
    rows = [(rng.uniform(0.3, 1.1) * problem.budget[each].sum(), MONEY, 0, each) for each in families]
    promised = [*rng.choice(campaigns, campaigns // 2, replace=False)[:, None], families[1]]
    usual, step = len(problem.first) / campaigns, 2 * problem.value.max()
    rows += [(usual * rng.lognormal(-1, 1), COUNT, step * rng.integers(1, 4), each) for each in promised]
    value = np.where(problem.campaign == promised[0], 0, problem.value)
    return problem._replace(value=value, rows=rows_of(rows))


def random_problem(seed, impressions=60, campaigns=6, bids=4, *, weights=False, groups=0):
    """By the seed: smooth amounts, cost equal to value, or small whole amounts with ties and zeros."""
    rng = np.random.default_rng(seed)
    first = np.r_[0, rng.integers(0, 2 * bids + 1, impressions).cumsum()]
    value, cost = rng.lognormal(5, 1, (2, first[-1]))
    if seed % 3 == 1:
        cost = value
    elif seed % 3 == 2:
        value, cost = rng.integers(0, 5, (2, first[-1]))
    problem = Problem(
        first,
        rng.integers(campaigns, size=first[-1], dtype=np.int32),
        value,
        cost,
        budget=rng.lognormal(-0.5, 1, campaigns) * cost.mean() * impressions / campaigns,
        weight=rng.uniform(0, 3, impressions) if weights else None,
    )
    if not groups:
        return problem
    # Split each campaign's bids into groups, each of which may win so many impressions.
    parts = np.arange(campaigns * groups).reshape(campaigns, groups)
    rows = [(budget, MONEY, 0, members) for budget, members in zip(problem.budget, parts, strict=True)]
    rows += [(rng.uniform(0, 1.5 * impressions / parts.size), COUNT, 0, [part]) for part in parts.flat]
    campaign = problem.campaign * groups + rng.integers(groups, size=first[-1], dtype=np.int32)
    return problem._replace(campaign=campaign, budget=np.full(parts.size, np.inf), rows=rows_of(rows))


def solve_smooth(problem, temperature):
    """The certificate of the smooth solve alone, cooled to this temperature."""
    program = prepare(problem)
    last = list(cool(program, np.zeros(len(program.limit)), COLD_START_TEMPERATURE, temperature, np.inf))[-1]
    certificate = Certificate(program, last.prices)
    certificate.offer_allocation(last.allocation)
    return certificate


def assert_certified(problem, solution, gap=1e-4):
    """Recompute the bound from the prices alone."""
    rows, campaigns, budget = problem.rows, len(problem.budget), np.maximum(problem.budget, 0)
    prices, row_prices = np.split(solution.prices, [campaigns])
    assert np.isfinite(solution.prices).all() and (prices >= 0).all() and (row_prices >= -rows.penalty).all()
    tariffs = np.stack([prices, np.zeros(campaigns)])
    np.add.at(tariffs, (rows.unit[rows.row], rows.member), row_prices[rows.row])
    margin = (
        problem.value - problem.cost * tariffs[MONEY, problem.campaign] - tariffs[COUNT, problem.campaign]
    )
    takes_part = budget > 0
    takes_part[rows.member[rows.limit[rows.row] <= 0]] = False
    best = np.zeros(len(problem.first) - 1)
    impression = np.repeat(np.arange(len(best)), np.diff(problem.first))
    np.maximum.at(best, impression, np.where(takes_part[problem.campaign], margin, 0))
    bound = (budget[prices > 0] * prices[prices > 0]).sum() + (rows.limit * row_prices).sum()
    bound += (best if problem.weight is None else best * problem.weight).sum()
    assert solution.bound == pytest.approx(bound + solution.penalties, rel=1e-9)

    metered = np.stack([solution.spend, solution.wins])[rows.unit[rows.row], rows.member]
    use = np.bincount(rows.row, metered, len(rows.limit))
    assert (solution.spend >= 0).all() and (solution.spend <= budget).all()
    assert (use <= rows.limit * (1 + 1e-12)).all()
    assert solution.penalties == pytest.approx((rows.penalty * (rows.limit - use)).sum(), abs=1e-6)
    assert solution.value <= solution.bound
    if not rows.penalty.any():
        assert solution.value == pytest.approx(solution.bound * (1 - solution.gap))
    assert solution.gap <= gap


def assert_brackets_the_optimum(problem, solution):
    optimum, _ = solve_plain(problem)
    rounding = 1e-7 * (abs(optimum) + (problem.rows.penalty * problem.rows.limit).sum())
    assert solution.value - rounding <= optimum + solution.penalties <= solution.bound + rounding


KNAPSACK = problem_of([[(0, 50, 10)], [(0, 30, 10)], [(0, 10, 10)]], [12])


def test_cbc_prices_a_budget_at_its_marginal_bid():
    solution = solve(KNAPSACK)
    assert solution.prices == pytest.approx([3], rel=1e-7)
    assert (solution.value, solution.bound) == pytest.approx((56, 56), rel=1e-7)
    assert solution.spend == pytest.approx([12])


def test_plain_solve_has_the_same_known_answer():
    optimum, prices = solve_plain(KNAPSACK)
    assert (optimum, *prices) == pytest.approx((56, 3))


def test_price_is_the_lead_over_the_runner_up():
    solution = solve(problem_of([[(0, 10, 2), (1, 4, 1)]], [6, np.inf], weight=[10]))
    assert solution.prices == pytest.approx([3, 0])
    assert solution.spend == pytest.approx([6, 7])
    assert solution.value == pytest.approx(58)


def test_a_count_takes_the_price_when_it_binds_first():
    problem = problem_of([[(0, 10, 1), (1, 4, 1)]], [8, 99], (3, COUNT, 0, [0]), weight=[10])
    solution = solve(problem)
    assert solution.prices == pytest.approx((0, 0, 6))
    assert solution.value == pytest.approx(58)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("weights", "groups"), [(False, 0), (True, 0), (False, 3), (True, 3)])
def test_agrees_with_the_plain_solve(seed, weights, groups):
    problem = random_problem(seed, weights=weights, groups=groups)
    solution = solve(problem, gap=1e-6)
    assert_certified(problem, solution, 1e-6)
    assert_brackets_the_optimum(problem, solution)


@pytest.mark.parametrize("seed", range(24))
def test_agrees_with_the_plain_solve_on_parents_and_goals(seed):
    size = (1500, 16) if seed < 3 else (60, 6)
    problem = with_order_book(random_problem(seed, *size, weights=seed % 2), seed)
    solution = solve(problem, gap=1e-5)
    assert_certified(problem, solution, 1e-5)
    assert_brackets_the_optimum(problem, solution)


def test_a_parents_price_is_paid_by_both_its_children():
    impressions = [[(0, 9, 2)], [(1, 6, 2)], [(1, 2, 2)]]
    solution = solve(problem_of(impressions, [99, 99], (3, MONEY, 0, [0, 1])))
    assert (*solution.prices, *solution.spend) == pytest.approx((0, 0, 3, 2, 1))


def test_a_goal_is_priced_at_what_its_last_impression_costs_the_rival():
    impressions = [[(0, 0, 0), (1, value, 1)] for value in (2, 5, 9)]
    solution = solve(problem_of(impressions, [np.inf] * 2, (1.5, COUNT, 20, [0])))
    assert (solution.prices[2], *solution.wins, solution.bound) == pytest.approx((-5, 1.5, 1.5, 11.5))


def test_the_goal_with_the_lower_penalty_is_left_short():
    goals = (7, COUNT, 40, [0]), (7, COUNT, 20, [1])
    solution = solve(problem_of([[(0, 1, 1), (1, 6, 1)]], [np.inf] * 2, *goals, weight=[10]))
    assert (*solution.prices[2:], *solution.wins) == pytest.approx((-25, -20, 7, 3))
    assert (solution.value, solution.penalties) == pytest.approx((25, 80))


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_the_plain_solve_beyond_one_working_set(seed):
    problem = random_problem(seed, 2_000, 20, weights=True, groups=2)
    solution = solve(problem, gap=1e-6)
    assert_certified(problem, solution, 1e-6)
    assert_brackets_the_optimum(problem, solution)


def test_unique_prices_match_the_plain_solve():
    problem = random_problem(0, 300)
    assert solve(problem, gap=1e-8).prices == pytest.approx(solve_plain(problem)[1], rel=1e-5)


HARD_CASES = {
    "no campaigns": (problem_of([[], []], []), 0),
    "no impressions": (problem_of([], [5]), 0),
    "no bids": (problem_of([[], []], [5]), 0),
    "no budget": (problem_of([[(0, 5, 1), (1, 5, 0)]], [0, -3]), 0),
    "zero values": (problem_of([[(0, 0, 1)], [(0, 0, 0)]], [5]), 0),
    "zero weights": (problem_of([[(0, 9, 1)], [(0, 2, 1)]], [1], weight=[0, 2]), 2),
    "zero costs": (problem_of([[(0, 5, 0)], [(0, 7, 0)], [(0, 4, 2)]], [1]), 14),
    "all tied": (problem_of([[(0, 3, 3), (1, 3, 3)]] * 10, [9, 12]), 21),
    "tied and exactly sold": (problem_of([[(0, 3, 3), (1, 3, 3)]] * 10, [15, 15]), 30),
    "campaign twice": (problem_of([[(0, 4, 1), (0, 6, 3)]], [2]), 5),
    "same bid twice": (problem_of([[(0, 4, 2), (0, 4, 2)]], [1]), 2),
    "budgets to spare": (problem_of([[(0, 4, 4), (1, 5, 5)]] * 3, [1e18, np.inf]), 15),
    "impressions to spare": (problem_of([[(0, 10**12, 10**12)]] * 100, [1]), 1),
    "closed row": (problem_of([[(0, 9, 1), (1, 2, 1)]], [5, 5], (0, COUNT, 0, [0])), 2),
}


@pytest.mark.parametrize(("problem", "optimum"), HARD_CASES.values(), ids=HARD_CASES)
def test_hard_case_reaches_its_optimum(problem, optimum):
    solution = solve(problem)
    assert_certified(problem, solution)
    assert solution.value == pytest.approx(optimum, rel=1e-4)
    smooth = solve_smooth(problem, 0.1)
    assert smooth.value <= optimum * (1 + 1e-4) and optimum * (1 - 1e-4) <= smooth.bound < np.inf


@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1e2])
@pytest.mark.parametrize("seed", range(3))
def test_budgets_far_from_the_supply(seed, scale):
    problem = random_problem(seed, 3_000, 20)
    problem = problem._replace(budget=problem.budget * scale)
    assert_certified(problem, solve(problem))


def test_campaign_without_budget_leaves_the_other_prices_alone():
    problem = random_problem(0, 500)
    problem.budget[2] = 0
    kept = problem.campaign != 2
    first = np.r_[0, kept.cumsum()][problem.first]
    without = Problem(first, problem.campaign[kept], problem.value[kept], problem.cost[kept], problem.budget)
    assert solve(problem).prices.tolist() == solve(without).prices.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_values_across_nine_orders_of_magnitude(seed):
    problem = random_problem(seed, 2_000, 10)
    size = 10.0 ** np.arange(10)
    each = size[problem.campaign]
    problem = problem._replace(
        value=problem.value * each, cost=problem.cost * each, budget=problem.budget * size
    )
    assert_certified(problem, solve(problem))


def test_small_campaign_is_priced_beside_one_a_billion_times_larger():
    impressions = [[(0, 10**12, 10**12), (1, 1_000 + j, 1_000)] for j in range(1_000)]
    solution = solve(problem_of(impressions, [100e12, 250e3]))
    assert solution.prices == pytest.approx([1, 1.75], rel=0.02)


def test_fifty_thousand_campaigns():
    problem = random_problem(0, 25_000, 50_000, 2)
    assert_certified(problem, solve(problem, gap=1e-3), 1e-3)


def test_seven_thousand_group_rows():
    problem = random_problem(0, 10_000, 700, 5, groups=10)
    assert_certified(problem, solve(problem, gap=1e-3), 1e-3)


def test_price_is_central_when_a_range_of_prices_is_optimal():
    solution = solve(problem_of([[(0, 50, 10)], [(0, 10, 10)]], [10]))
    assert solution.gap <= 1e-9
    assert 1.05 < solution.prices[0] < 4.75


def test_identical_impressions_are_merged():
    program = prepare(problem_of([[(0, 3, 1)], [(0, 3, 2)], [], [(0, 3, 1), (1, 9, 9)]], [1, 0]))
    assert program.bids.weight.tolist() == [2, 1]
    assert program.bids.cost.tolist() == [1, 2]


def test_same_input_gives_the_same_answer_and_is_left_unchanged():
    problem = random_problem(1, 3_000, 20, weights=True, groups=2)
    for column in (*problem[:-1], *problem.rows):
        column.flags.writeable = False
    for one, other in zip(solve(problem)[:-1], solve(problem)[:-1], strict=True):
        assert np.array_equal(one, other)


@pytest.mark.parametrize("factor", [1, 0, 1e-6, 1e9, -1, np.nan])
def test_any_start_reaches_the_optimum(factor):
    problem = random_problem(0, 2_000)
    cold = solve(problem)
    warm = solve(problem, start=cold.prices * factor)
    assert_certified(problem, warm)
    assert warm.prices == pytest.approx(cold.prices, rel=0.01)


def test_softened_prices_near_the_exact_ones_as_they_cool():
    problem = random_problem(0, 2_000)
    exact = solve(problem, gap=1e-7).prices
    errors = [abs(solve_smooth(problem, heat).prices - exact).max() for heat in (0.5, 0.05, 0.001)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.005 * exact.max()


@pytest.mark.parametrize("time_limit_s", [0, 0.002, 0.02])
def test_time_limit_leaves_a_true_certificate(time_limit_s):
    problem = random_problem(0, 1_000, groups=3)
    solution = solve(problem, time_limit_s=time_limit_s)
    assert_certified(problem, solution, gap=1)
    assert_brackets_the_optimum(problem, solution)


def test_no_time_keeps_a_good_start():
    problem = random_problem(0, 1_000)
    prices = solve(problem).prices
    assert solve(problem, start=prices, time_limit_s=0).prices.tolist() == prices.tolist()


@pytest.fixture
def replace_cbc(tmp_path, monkeypatch):
    """Put a shell script in CBC's place, and check afterwards that no temporary file is left."""
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def replace(script):
        path = tmp_path / "cbc"
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        monkeypatch.setattr(cbc, "CBC_PATH", str(path))

    yield replace
    assert not list(scratch.iterdir())


REAL_CBC = f'"{cbc.CBC_PATH}" "$@"; for answer; do :; done'
BROKEN_CBC = {
    "killed": "kill -9 $$",
    "silent": "exit 0",
    "empty answer": f'{REAL_CBC}; : > "$answer"',
    "cut answer": f'{REAL_CBC}; head -n 3 "$answer" > "$answer.2"; mv "$answer.2" "$answer"',
    "wrong numbers": f"""{REAL_CBC}; awk 'NR > 1 {{$3 = 7; $4 = -7}} 1' "$answer" > "$answer.2"
        mv "$answer.2" "$answer" """,
}


@pytest.mark.parametrize("script", BROKEN_CBC.values(), ids=BROKEN_CBC)
def test_broken_cbc_gives_no_wrong_numbers(replace_cbc, script):
    replace_cbc(script)
    problem = random_problem(0)
    solution = solve(problem)
    assert_certified(problem, solution)
    assert_brackets_the_optimum(problem, solution)


@pytest.mark.parametrize("time_limit_s", [1.0, None])
def test_stuck_cbc_is_killed(replace_cbc, tmp_path, monkeypatch, time_limit_s):
    solve(KNAPSACK)  # so that compiling does not use up the limit
    replace_cbc(f'echo $$ > "{tmp_path}/pid"; exec sleep 600')
    if time_limit_s is None:
        monkeypatch.setattr(cbc, "MAX_RUN_S", 1.0)
    assert_certified(KNAPSACK, solve(KNAPSACK, time_limit_s=time_limit_s), gap=0.01)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"first": np.array([0, 2, 1, 3])}, "first"),
        ({"first": np.array([0, 4])}, "first"),
        ({"campaign": np.array([0, 1, 0], np.int32)}, "campaign"),
        ({"value": np.array([1, np.nan, 1])}, "value"),
        ({"cost": np.array([1, -1, 1])}, "cost"),
        ({"weight": np.ones(2)}, "weight"),
        ({"budget": np.array([np.nan])}, "budget"),
        ({"rows": rows_of([(1, COUNT, 0, [1])])}, "member"),
        ({"rows": rows_of([(1, MONEY, 5, [0])])}, "penalty"),
    ],
)
def test_malformed_problem_is_refused(change, fault):
    with pytest.raises(ValueError, match=fault):
        solve(KNAPSACK._replace(**change))


@pytest.mark.parametrize("seed", range(12))
def test_wide_values_within_campaigns_that_have_groups(seed):
    problem = random_problem(seed, 100, 100, groups=2)
    spread = 10 ** np.random.default_rng(seed).uniform(0, 9, len(problem.value))
    problem = problem._replace(value=problem.value * spread)
    assert_certified(problem, solve(problem))


@pytest.mark.parametrize("seed", [0, 2, 3, 5])  # not those where cost equals value, and so all bids tie
def test_a_shortlist_of_bids_changes_no_price(seed, monkeypatch):
    problem, sizes = random_problem(seed, 200, 30, bids=40, groups=5 * (seed % 2)), []

    class Measured(softmax.Shortlist):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            sizes.append(len(self.indexes))

    monkeypatch.setattr(softmax, "Shortlist", Measured)
    shortlisted = solve_smooth(problem, 1e-4)
    assert sizes and min(sizes) < len(problem.value) / 2
    monkeypatch.setattr(softmax, "SHORTLISTED_BELOW_TEMPERATURE", 0)
    whole = solve_smooth(problem, 1e-4)
    assert shortlisted.prices == pytest.approx(whole.prices, rel=1e-9)
    assert shortlisted.value == pytest.approx(whole.value, rel=1e-9)
