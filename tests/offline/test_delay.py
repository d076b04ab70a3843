from pipeline.engine.rules import Rule
from pipeline.formats.json.impressions import decode_json
from pipeline.offline.delay import SpendDelay
from tests.scenario import START, Scenario, campaign, decoded, impression


def test_the_planner_sees_all_the_traffic_but_only_the_spend_that_is_a_delay_old():
    network = Scenario(campaign("a")).network
    delay = SpendDelay(network, Rule.GREEDY, 8000)
    batch = decoded(decode_json, [impression(START + 1000 * j, a=1) for j in range(30)])
    delay.send_impressions(batch, batch.impressions["time_ms"])
    (real,) = network.statements()
    known = delay.as_known(real)
    assert (real.lines["spend_micros"][0], known.lines["spend_micros"][0]) == (30, 21)
    assert (known.seen, known.clock_ms) == (30, START + 29_000)
