"""Private. Solves the allocation LP for prices, with a certificate of how near they are to the best.

Bid b wins x[b] >= 0 impressions:

    maximise    sum of value[b] x[b], less the penalties for rows that are left short
    subject to  sum of cost[b] x[b] over a campaign's bids       <=  its budget    (dual: its price)
                sum of cost[b] x[b] or of x[b] over a row's bids  <=  its limit     (dual: its price)
                sum of x[b] over an impression's bids            <=  its weight

A row may bind several campaigns, as a parent's budget does. One with a penalty is a goal, and its price may
fall below 0, as far as minus the penalty.

First a smooth solve, in which close bids share an impression, finds nearly the right prices. PuLP and CBC
then settle the bids that nearly tie. If the gap is still too wide, both run again at a lower temperature.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.lp.certificate import ROUNDING, Certificate, Margins
from pipeline.lp.program import COUNT, MONEY, Problem, Program, prepare
from pipeline.lp.simplex import WorkingSet
from pipeline.lp.smooth import COLD_START_TEMPERATURE, WARM_START_TEMPERATURE, Stage, cool

FINISH_TEMPERATURE = 0.005  # prices from a hotter stage are too rough to return, whatever gap they prove
SOFT_TEMPERATURE = 0.01
COLDEST_TEMPERATURE = 1e-9
SMALLEST_GAP = 1e-8  # CBC prints eight digits
PRICING_ROUNDS = 6


class Solution(NamedTuple):
    """The result of a solve. Among allocations that pay no more penalties, the best earns `value` to `bound`.

    The prices are those of the budgets, and then those of the other rows.
    """

    prices: np.ndarray  # 0 for a row whose campaigns take no part
    soft_prices: np.ndarray  # from the smooth solve: less exact, but they rank bids that tie at `prices`
    soft_use: np.ndarray  # by [unit, campaign], at those prices. Unlike in CBC, bids that tie share alike.
    spend: np.ndarray  # what each campaign spends in the allocation that earns `value`
    wins: np.ndarray  # and how many impressions it wins
    value: float  # what a fractional allocation that breaks no constraint earns
    penalties: float  # what that allocation pays for the goals that it leaves short
    bound: float  # the dual objective at these prices, plus the penalties
    gap: float  # 1 - value / bound, or less where goals are worth more than their bids
    seconds: float


def solve(
    problem: Problem,
    *,
    start: np.ndarray | None = None,
    time_limit_s: float | None = None,
    gap: float = 1e-4,
    exact_bids: int = 1000,
) -> Solution:
    """Solve to within `gap`, from the prices in `start` if there are any.

    CBC is given about `exact_bids` of the bids that nearly tie, and a few more for each row. With none,
    the solve stops at the soft prices, whatever their gap.

    At the time limit this returns the best so far, so read the solution's own gap. The limit can be
    passed by one step of the solve, and does not cover compiling the kernels.
    """
    began = time.monotonic()
    deadline = began + (math.inf if time_limit_s is None else time_limit_s)
    gap = max(gap, SMALLEST_GAP)
    program = prepare(problem)
    prices = np.zeros(len(program.limit))
    if start is not None:
        if len(start) != len(prices):
            raise ValueError(f"start has {len(start)} prices for {len(prices)} rows")
        prices = np.nan_to_num(start)
    certificate = Certificate(program, np.clip(prices, program.lowest, program.ceiling))
    if program.can_fill.any() and time.monotonic() < deadline:
        hottest = (
            WARM_START_TEMPERATURE if certificate.prices[program.can_fill].any() else COLD_START_TEMPERATURE
        )
        stages = cool(program, prices, hottest, COLDEST_TEMPERATURE, deadline)
        soft = _close_gap(program, stages, certificate, gap, deadline, exact_bids)
        impression, bids, share = soft.allocation
        soft_prices = soft.prices
        soft_metered = program.metered(bids, share * program.bids.weight[impression])
    else:
        certificate.offer_prices(Margins(program, program.lowest + 0.0))
        soft_prices, soft_metered = certificate.prices, certificate.metered
    bound = certificate.bound + certificate.penalties
    return Solution(
        prices=certificate.prices,
        soft_prices=soft_prices,
        soft_use=soft_metered.reshape(-1, 2).T,
        spend=np.minimum(certificate.metered[MONEY::2], np.maximum(problem.budget, 0)),
        wins=certificate.metered[COUNT::2],
        value=min(certificate.value, bound),
        penalties=certificate.penalties,
        bound=bound,
        gap=certificate.gap,
        seconds=time.monotonic() - began,
    )


def _close_gap(
    program: Program,
    stages: Iterator[Stage],
    certificate: Certificate,
    gap: float,
    deadline: float,
    exact_bids: int,
) -> Stage:
    """Improve the certificate stage by stage until it is within `gap`. Returns the coldest soft stage."""
    cbc_answers, last_ties = True, math.inf
    for stage in stages:
        if stage.temperature >= SOFT_TEMPERATURE:  # The first always is.
            soft = stage
        finish_temperature = FINISH_TEMPERATURE if exact_bids else WARM_START_TEMPERATURE
        if stage.temperature > finish_temperature and time.monotonic() < deadline:
            continue
        certificate.offer_prices(Margins(program, stage.prices))
        certificate.offer_allocation(stage.allocation)
        if time.monotonic() >= deadline or not exact_bids:
            break
        if cbc_answers:
            working_set = WorkingSet(program, stage, exact_bids)
            # Cooling removes near-ties more cheaply than CBC does, so go on while it halves their number.
            thinning, last_ties = working_set.ties < last_ties / 2, working_set.ties
            nearly_fits = thinning and working_set.nearly_holds_all_ties
            if not working_set.holds_all_ties and (nearly_fits or certificate.gap > gap):
                continue
            cbc_answers = _finish(program, working_set, certificate, gap, deadline)
        if certificate.gap <= gap:
            break
    return soft


def _finish(
    program: Program, working_set: WorkingSet, certificate: Certificate, gap: float, deadline: float
) -> bool:
    """Offer CBC's answers to the certificate. Returns False if it failed to give one."""
    for _ in range(PRICING_ROUNDS if working_set.holds_all_ties else 1):
        answer = working_set.solve(deadline)
        if answer is None:
            return False
        prices, allocation = answer
        certificate.offer_allocation(allocation)
        margins = Margins(program, prices)
        # CBC's prices jump about between samples, so they replace smooth ones only if clearly better.
        if certificate.gap > gap or certificate.gap_at(margins.bound) < certificate.gap / 2:
            certificate.offer_prices(margins, slack=-ROUNDING)
        if certificate.gap <= gap or time.monotonic() >= deadline:
            break
        working_set.grow(margins, allocation)
    return True
