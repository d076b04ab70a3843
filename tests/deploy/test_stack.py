"""The compose file's Kafka, two workers and traffic, seen through Prometheus and the live page.

The tests share one stack, and the last of them breaks it.
"""

import csv
import html
import io
import json
import math
import re
import subprocess
import time
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.commands import ROOT
from tests.deploy.stack import DASHBOARDS, HTTP, Stack, needs
from tests.live import eventually

AWKWARD = """a="b" \\ `c` 'd' .*|( $job <img src=x> é"""
AWKWARD_SPEND_MICROS = 7000
DEAL = "deal"  # It has every series that one campaign can have at once.


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack")) as stack:
        stack.kafka = stack.start_kafka()
        for name in ("worker-1", "worker-2"):
            stack.start(name)
        now, text = datetime.now(UTC), io.StringIO()
        flight = [(now + timedelta(hours=hours)).isoformat(timespec="seconds") for hours in (-1, 1)]
        csv.writer(text).writerows(
            [
                ["id", "budget", "start", "end", "parent", "monthly_cap", "goal"],
                [AWKWARD, 100, *flight, "", "", ""],
                ["order", 100, *flight, "", "", ""],
                [DEAL, 100, *flight, "order", 50, 1000],
            ]
        )
        stack.kafka.apply(text.getvalue())
        for worker in stack.workers.values():
            worker.ready()
        eventually(lambda: [each.metric("dualpace_shard_owned") for each in stack.workers.values()] == [2, 2])
        bid = {"campaign": AWKWARD, "value_micros": 10**6, "cost_micros": AWKWARD_SPEND_MICROS}
        stack.kafka.send([{"id": "awkward", "bids": [bid]}])
        stack.traffic = stack.start("traffic")
        yield stack


@pytest.fixture(scope="module")
def prometheus(stack):
    return stack.start_prometheus()


def planner_and_other(stack):
    def planning():
        return [
            worker
            for worker in stack.workers.values()
            if worker.metric("dualpace_solve_seconds_count")
            and worker.metric("dualpace_campaign_wins_total") > 1
        ]

    (planner,) = eventually(planning)
    return planner, next(worker for worker in stack.workers.values() if worker is not planner)


def expression_of(dashboard, title):
    return next(each for each in DASHBOARDS[dashboard]["panels"] if each["title"] == title)["targets"][0][
        "expr"
    ]


def total_spend_micros(stack):
    return sum(campaign["own_spend_micros"] for campaign in stack.kafka.status().values())


def test_the_workers_pass_their_health_check(stack):
    assert eventually(lambda: all(map(stack.is_healthy, stack.workers)))


@needs("prometheus")
def test_every_query_of_every_panel_returns_numbers(stack, prometheus):
    planner_and_other(stack)
    queries = {
        (name, panel["title"], target["refId"]): target["expr"]
        for name, dashboard in DASHBOARDS.items()
        for panel in dashboard["panels"]
        for target in panel["targets"]
    }

    def all_answer():
        for place, expression in list(queries.items()):
            values = prometheus.values(expression, AWKWARD) or prometheus.values(expression, DEAL)
            if values and all(map(math.isfinite, values)):
                del queries[place]
        return not queries

    try:
        eventually(all_answer, step=0.5)
    finally:
        assert queries == {}


@needs("prometheus")
def test_an_awkward_id_is_offered_as_it_is_and_selects_only_its_own_campaign(prometheus):
    offered = {}
    for variable in DASHBOARDS["campaign"]["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        found = eventually(lambda selector=selector: prometheus.query(selector))
        offered[variable["name"]] = {series["metric"][label] for series in found}
    assert offered["job"] == {"dualpace"}
    assert AWKWARD in offered["campaign"]
    spend = expression_of("campaign", "Spend")
    eventually(lambda: prometheus.values(spend, AWKWARD) == [AWKWARD_SPEND_MICROS / 1e6])
    assert prometheus.values(spend, ".*") == []


@needs("prometheus")
def test_rules_evaluate_on_real_series_and_no_alert_fires(prometheus):
    for rule in ("impressions:rate5m", "rejects:rate5m", "lag_records:sum", "ledger_over_budget_micros:max"):
        eventually(lambda rule=rule: prometheus.values(f"job:dualpace_{rule}"))
    eventually(lambda: prometheus.values("job:dualpace_shards_unowned:count") == [0])

    def evaluated():
        rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
        return all(rule["health"] != "unknown" for rule in rules) and rules

    rules = eventually(evaluated)
    assert {rule["health"] for rule in rules} == {"ok"}
    # These skip the first 5% of a plan, which no campaign here gets past. alerts_test.yml holds that limit.
    pace, shortfall = (rule["query"] for rule in rules if "0.05 *" in rule["query"])
    for query in (pace, shortfall):
        eventually(lambda query=query: prometheus.values(query.replace("0.05 *", "0 *")))
    assert prometheus.query('ALERTS{alertstate="firing"}') == []


@needs("promtool")
def test_promtool_accepts_the_metrics_of_both_workers(stack):
    for worker in planner_and_other(stack):
        command = ["promtool", "check", "metrics"]
        result = subprocess.run(command, input=worker.get("/metrics")[1], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr


def test_the_manual_lists_every_metric_with_its_type_and_labels(stack):
    planner, _ = planner_and_other(stack)
    exported = {}
    for family in text_string_to_metric_families(planner.get("/metrics")[1]):
        labels = {label for sample in family.samples for label in sample.labels} - {
            "le",
            "campaign",
            "encoded",
        }
        exported[family.name + "_total" * (family.type == "counter")] = family.type, labels
    rows = re.findall(
        r"^\| `(dualpace_\w+)(?:\{(.+)\})?` \| (\w+) \|", (ROOT / "docs/metrics.md").read_text(), re.M
    )
    only_in_a_fault = "dualpace_shard_failed_offset", "dualpace_unread_seconds"
    assert exported == {
        name: (kind, set() if name in only_in_a_fault else set(re.findall(r"\w+", labels)))
        for name, labels, kind in rows
    }


def test_the_number_of_series_is_within_the_bounds_that_the_manual_states(stack):
    manual = (ROOT / "docs/metrics.md").read_text()
    each_worker, planner_adds, each_campaign = map(int, re.findall(r"^\| [^`|]+ \| (\d+) \|$", manual, re.M))
    counts = []
    for worker in planner_and_other(stack):
        by_partition = "dualpace_lag_records", "dualpace_shard_owned", "dualpace_capped_wins_ratio"
        counts.append(
            Counter(s.labels.get("campaign") for s in worker.samples() if s.name not in by_partition)
        )
    assert counts[1] == {None: each_worker}
    assert counts[0].pop(None) == each_worker + planner_adds
    assert max(counts[0].values()) == each_campaign


def test_the_page_is_read_only_and_may_load_nothing_from_elsewhere(stack):
    address = f"http://127.0.0.1:{stack.workers['worker-1'].port}"
    with HTTP.open(address) as response:
        policy, page = response.headers["Content-Security-Policy"], response.read().decode()
    assert policy.startswith("default-src 'none'")
    assert {source for rule in policy.split(";") for source in rule.split()[1:]} == {
        "'none'",
        "'self'",
        "'script'",
    }
    for path in set(re.findall(r'(?:src|href)="([^"]+)"', page)):
        assert stack.workers["worker-1"].get(f"/{path}")[0] == 200
    assert stack.workers["worker-1"].get("/../worker.py")[0] == 404
    with pytest.raises(OSError, match="501"):
        HTTP.open(f"{address}/live.json", b"")


@needs("chromium")
def test_a_browser_draws_the_charts_and_shows_an_awkward_id_as_text(stack, tmp_path):
    _, other = planner_and_other(stack)
    eventually(lambda: other.get("/live.json")[0] == 200)
    flags = ["--headless", "--no-sandbox", "--no-proxy-server", "--disable-background-networking"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={tmp_path}"]
    command = [
        "chromium",
        *flags,
        "--virtual-time-budget=2500",
        "--dump-dom",
        f"http://127.0.0.1:{other.port}/",
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert f">{html.escape(AWKWARD, quote=False)}</button>" in page
    assert re.search(f'data-depth="1">\\s*<td><button[^>]*>{DEAL}<', page)
    spend, prices = (
        re.search(f'<figure id="{chart}-chart".*?</figure>', page, re.S)[0] for chart in ("spend", "price")
    )
    assert 'class="line"' in spend
    assert 'class="line"' in prices or "No budget has a price" in prices
    assert f">{DEAL}<" not in prices  # Nothing bids for it, so its price is 0.


def test_once_traffic_stops_each_workers_page_agrees_with_status(stack):
    workers = planner_and_other(stack)
    stack.traffic.terminate()
    assert stack.traffic.wait(30) == 0

    def agreeing_snapshots():
        snapshots = [json.loads(worker.get("/live.json")[1]) for worker in workers]
        status = stack.kafka.status()
        shown = [{each["id"]: each for each in snapshot["campaigns"]} for snapshot in snapshots]
        return shown == [status, status] and snapshots

    assert [each["worker"]["plans"] for each in eventually(agreeing_snapshots)] == [True, False]


@needs("prometheus")
def test_total_spend_equals_status_before_and_after_the_planner_is_killed(stack, prometheus):
    planner, other = planner_and_other(stack)
    spend = expression_of("pacing", "Spend")

    def agreed_micros():
        micros = total_spend_micros(stack)
        return prometheus.values(spend) == [micros / 1e6] and micros

    stack.traffic.terminate()
    before = eventually(agreed_micros)
    traffic, started = stack.start("traffic"), time.time()
    eventually(lambda: planner.metric("dualpace_ledger_spend_micros") > before)
    planner.process.kill()
    eventually(lambda: other.metric("dualpace_ledger_spend_micros"))
    traffic.terminate()
    traffic.wait(30)
    after = eventually(agreed_micros)

    assert after > before
    history = prometheus.query("dualpace_ledger_spend_micros[1h]")
    assert len(history) == 2
    assert all(
        before <= float(value) <= after for each in history for at, value in each["values"] if at > started
    )
    assert prometheus.values(expression_of("pipeline", "Shards by worker")) == [4]
    assert prometheus.values(expression_of("pipeline", "Shards with no owner")) == [0]
