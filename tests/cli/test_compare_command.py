import json
from html.parser import HTMLParser

import pytest

from pipeline.cli.rule_options import RULE_NAMES
from tests.offline.streams import as_json, hour_of_traffic, invoke, write_files, write_lines
from tests.scenario import HOUR, START, impression


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


def greedy_value(*arguments):
    return as_json("compare", *arguments)["rules"]["greedy"]["value_micros"]


@pytest.mark.parametrize(
    "replayed", [("log", "exponential"), pytest.param(RULE_NAMES, marks=pytest.mark.slow)]
)
def test_each_rule_earns_what_replay_gives_it_under_the_bound_that_prices_gives(tmp_path, replayed):
    files = write_files(tmp_path)
    history = write_lines(tmp_path / "history.jsonl", hour_of_traffic(start=START - HOUR, seed=2))
    options = ("--history", history, "--shards", 2, "--gamma", 0.02, "--kappa", 4)
    found = as_json("compare", *files, *options)
    greedy, rolling = found["rules"]["greedy"], found["rules"]["rolling"]
    assert found["bound_micros"] == as_json("prices", *files)["bound_micros"]
    assert tuple(found["rules"]) == RULE_NAMES
    for rule, result in found["rules"].items():
        value = result["value_micros"]
        assert value < found["bound_micros"]
        if rule in replayed:
            assert value == as_json("replay", *files, *options, "--rule", rule)["value_micros"]
        assert result["gain_over_greedy"] == pytest.approx(value / greedy["value_micros"] - 1)
        assert result["share_of_bound"] == pytest.approx(value / found["bound_micros"], rel=1e-5)
    assert rolling["value_micros"] > greedy["value_micros"]
    assert rolling["out_of_budget_at_mid_flight"] == 0 < greedy["out_of_budget_at_mid_flight"]
    assert greedy["out_of_budget_at_end"] == 3


def test_reverse_takes_the_last_impression_first(tmp_path):
    files = write_files(tmp_path, [impression(START + j, a=(j, 10)) for j in range(1, 10)], {"a": 20})
    assert (greedy_value(*files), greedy_value(*files, "--reverse")) == (1 + 2, 9 + 8)


def test_caps_hold_unless_ignored(tmp_path):
    files = write_files(tmp_path, [impression(user="u", a=10) for _ in range(5)], frequency_cap="2/1h")
    assert (greedy_value(*files), greedy_value(*files, "--ignore-caps")) == (20, 50)
    assert "the bound does not" in invoke("compare", *files).stderr


def test_with_no_outcomes_every_allocation_counts_as_won(tmp_path):
    assert greedy_value(*write_files(tmp_path, [impression(a=10)], billing="outcome")) == 10


def test_late_spend_changes_the_rules_that_watch_it_and_not_greedy(tmp_path):
    files = write_files(tmp_path)
    prompt, late = (as_json("compare", *files, "--spend-delay", seconds)["rules"] for seconds in (0, 600))
    assert late["greedy"] == prompt["greedy"]
    assert late["rolling"]["value_micros"] < prompt["rolling"]["value_micros"]


def test_a_stream_that_ends_early_in_the_flights_gets_a_warning(tmp_path):
    assert (
        "covers 20% of the flights"
        in invoke("compare", *write_files(tmp_path, hour_of_traffic()[:301])).stderr
    )


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "$x_$", "日本&amp;"]
    records = [impression(START + j * HOUR // 50, **dict.fromkeys(names, (j + 1, 10))) for j in range(50)]
    invoke(
        "compare", *write_files(tmp_path, records, dict.fromkeys(names, 100)), "--report", tmp_path / "r.html"
    )
    page = Page(tmp_path / "r.html")
    assert page.tags.count("svg") == 8 + len(names)
    assert not {"script", "link", "img", "image"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert {*names, *RULE_NAMES} <= set(page.texts)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("records", "budget"),
    [([], 10), ([impression()], 10), ([impression(a=5)], 0), ([impression(a=0)], 10)],
    ids=["no impressions", "no bids", "no budget", "no value"],
)
def test_with_nothing_to_earn_there_are_no_ratios(tmp_path, records, budget):
    files = write_files(tmp_path, records, {"a": budget})
    result = invoke(
        "compare", *files, "--reverse", "--spend-delay", 1, "--json", "--report", tmp_path / "r.html"
    )
    for found in json.loads(result.stdout)["rules"].values():
        assert (found["value_micros"], found["gain_over_greedy"], found["share_of_bound"]) == (0, None, None)
    assert "hindsight bound" in Page(tmp_path / "r.html").texts
