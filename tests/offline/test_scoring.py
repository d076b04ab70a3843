import numpy as np
import pytest

from pipeline.formats.json.impressions import decode_json
from pipeline.offline.hindsight import hindsight_of
from pipeline.offline.scoring import WIN, Course
from tests.scenario import SECOND, START, campaign, decoded, impression

END = START + 1000 * SECOND


def course_of(*campaigns):
    """A thousand impressions, one a second, with a bid from every campaign."""
    bids = {each.id: 10 for each in campaigns}
    batch = decoded(decode_json, [impression(START + j * SECOND, **bids) for j in range(1000)])
    return Course(campaigns, hindsight_of(campaigns, [batch]), batch.impressions["time_ms"])


def wins(impressions, campaign=0):
    return np.array([(j, campaign, 20, 10) for j in impressions], WIN)


@pytest.mark.parametrize(
    ("won", "error", "out_mid_flight", "out_at_end"),
    [(range(0, 1000, 10), 0, 0, 1), (range(100), 0.45, 1, 1), (range(0), 0.505, 0, 0)],
    ids=["even", "all in the first tenth", "nothing"],
)
def test_pacing_error_and_running_out(won, error, out_mid_flight, out_at_end):
    score = course_of(campaign("a", 1000, end=END)).score(wins(won))
    assert score.pacing_error == pytest.approx(error)
    assert (score.out_at_mid_flight, score.out_of_budget[-1]) == (out_mid_flight, out_at_end)
    assert score.value_micros[[0, -1]].tolist() == [0, 20 * len(won)]


@pytest.mark.parametrize(("last", "out"), [(899, 1), (900, 0)])
def test_mid_flight_is_the_middle_of_the_campaigns_own_flight(last, out):
    course = course_of(campaign("a", 25, start=START + 800 * SECOND, end=END))
    assert course.score(wins([850, last])).out_at_mid_flight == out


def test_a_late_flight_is_judged_within_it_and_campaigns_with_no_even_plan_are_not_judged():
    course = course_of(
        campaign("a", 1000, start=START + 500 * SECOND, end=END),
        campaign("asap", 1000, end=END, pacing="asap"),
        campaign("paused", 1000, end=END, status="paused"),
        campaign("broke", 0, end=END),
    )
    score = course.score(wins(range(500, 1000, 5)))
    assert (score.pacing_error, score.out_of_budget[-1]) == (pytest.approx(0), 1)
