"""What prices depend on: the stream's clock, fresh plans and a solver that runs."""

from collections.abc import Iterator

from pipeline.doctor.findings import Finding, ok, warning
from pipeline.doctor.subject import Subject
from pipeline.engine.bounds import MINUTE_MS
from pipeline.engine.clock import LATE_MS
from pipeline.lp.cbc import CbcFailed, working_cbc
from pipeline.planning.planner import LONGEST_INTERVAL_MS

_TOLERATED_OFF_TIME = 0.01  # of all impressions


def check_clock(subject: Subject) -> Iterator[Finding]:
    overview = subject.overview
    if (skew_ms := overview.skew_ms) is None:
        yield ok("The stream's clock is not set yet. That takes a few impressions.")
        return
    distance = f"The stream's time is {abs(skew_ms) // MINUTE_MS:,} minutes"
    if skew_ms > LATE_MS:
        yield warning(
            f"{distance} ahead of this host's clock.",
            remedy="Unless the traffic is simulated, check the producers' clocks and zones, and this host's.",
        )
    elif skew_ms < -LATE_MS:
        yield warning(
            f"{distance} behind this host's clock.",
            remedy="That is normal in a pause, a backlog or a replay. Otherwise check the producers' clocks.",
        )
    else:
        yield ok(f"The stream's time is within {LATE_MS // MINUTE_MS} minutes of this host's.")
    off_time = overview.off_time
    if sum(off_time.values()) > _TOLERATED_OFF_TIME * overview.answered:
        yield warning(
            f"Times far from the stream's, since the prefix began: {off_time['ahead']:,} ahead and "
            f"{off_time['behind']:,} behind, against {overview.answered:,} impressions answered.",
            remedy="If these grow, look for a producer with a wrong clock, or an old file being published.",
        )


def check_plans(subject: Subject) -> Iterator[Finding]:
    overview = subject.overview
    if not overview.campaigns:
        yield warning(
            "No campaigns are stored, so there is nothing to plan and no bid can win.",
            remedy="Add some with: dualpace campaigns apply FILE",
        )
        return
    planned_ms = max((projection.clock_ms for projection in overview.projections.values()), default=0)
    is_any_in_flight = any(
        each.start_ms <= overview.clock_ms < each.until_ms for each in overview.chosen or ()
    )
    if planned_ms and is_any_in_flight and overview.clock_ms - planned_ms > 2 * LONGEST_INTERVAL_MS:
        yield warning(
            f"The newest prices are {(overview.clock_ms - planned_ms) // MINUTE_MS:,} minutes older than the "
            "stream's time. Budgets and caps still hold, but pacing suffers.",
            remedy="Look for 'The solver failed' in the workers' logs.",
        )


def check_cbc(subject: Subject) -> Iterator[Finding]:
    """Whether CBC runs on this host, which says nothing of the workers' hosts."""
    try:
        yield ok(f"CBC runs on this host: {working_cbc()}")
    except CbcFailed as failure:
        yield warning(failure.problem, remedy=failure.remedy)
