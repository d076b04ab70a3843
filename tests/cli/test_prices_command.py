import json

import pytest

from tests.offline.streams import (
    BUDGETS,
    as_json,
    hour_of_traffic,
    instance,
    invoke,
    write_files,
    write_lines,
)
from tests.scenario import HOUR, MINUTE, START, impression


def dual_objective(prices, budgets, records):
    margins = (
        max(
            [0] + [bid["value_micros"] - bid["cost_micros"] * prices[bid["campaign"]] for bid in each["bids"]]
        )
        for each in records
    )
    return sum(margins) + sum(budgets[name] * price for name, price in prices.items())


def test_a_known_answer(tmp_path):
    files = write_files(tmp_path, [impression(a=100, b=90), impression(a=100, b=60)], {"a": 150, "b": 1000})
    found = as_json("prices", *files)
    assert found["prices"] == pytest.approx({"a": 0.1, "b": 0}, abs=1e-3)
    assert (found["value_micros"], found["bound_micros"]) == (195, 195)
    assert invoke("prices", *files).stdout.splitlines()[1].split()[:3] == ["a", "0.000150", "0.000150"]


@pytest.mark.parametrize("budgets", [BUDGETS, BUDGETS | {"b": 0}], ids=["funded", "one with no budget"])
def test_the_prices_prove_the_bound(tmp_path, budgets):
    found = as_json("prices", *write_files(tmp_path, budgets=budgets), "--gap", "1e-6")
    proved = dual_objective(found["prices"], budgets, hour_of_traffic())
    assert found["bound_micros"] == pytest.approx(proved, abs=1)
    assert found["value_micros"] <= found["bound_micros"]
    assert found["gap"] <= 1e-6


def test_bids_that_could_never_win_take_no_part(tmp_path):
    campaigns = tmp_path / "campaigns.csv"
    campaigns.write_text(
        "id,budget,start,end,status,house,dayparts\n"
        "open,1,2026-03-02,2026-03-02,,,\n"
        "paused,1,2026-03-02,2026-03-02,paused,,\n"
        "house,,2026-03-02,2026-03-02,,true,\n"
        "later,1,2026-03-03,2026-03-03,,,\n"
        "morning,1,2026-03-02,2026-03-02,,,mon 09:00-10:00\n"
        "broke,0,2026-03-02,2026-03-02,,,\n"
    )
    closed = dict.fromkeys(["paused", "house", "later", "stranger", "broke"], 9000)
    times = [START + 9 * HOUR - 1, START + 9 * HOUR + MINUTE, START + 10 * HOUR]
    records = [impression(time, open=1, morning=20, **closed) for time in times]
    found = as_json("prices", campaigns, write_lines(tmp_path / "i", [*records, impression(broke=(300, 0))]))
    assert (found["bids"], found["bound_micros"]) == (5, 1 + 20 + 1 + 300)


def test_at_the_time_limit_it_gives_a_true_bound_and_says_that_it_stopped(tmp_path):
    files = write_files(tmp_path)
    result = invoke("prices", *files, "--time-limit", 0, "--json")
    hasty = json.loads(result.stdout)
    assert hasty["value_micros"] < as_json("prices", *files)["value_micros"] < hasty["bound_micros"]
    assert "stopped at a gap" in result.stderr


def test_an_empty_stream_has_prices_of_zero(tmp_path):
    found = as_json("prices", *write_files(tmp_path, []))
    assert (found["prices"], found["bound_micros"], found["gap"]) == (dict.fromkeys(BUDGETS, 0), 0, 0)


def test_adwords_has_the_known_bound():
    assert as_json("prices", *instance("adwords"))["bound_micros"] == pytest.approx(17_844_027_968, rel=1e-4)
