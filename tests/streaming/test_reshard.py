"""`dualpace reshard` on real Kafka."""

import json
import random
import signal
import threading
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from pipeline.audit.topics import audit_topics
from pipeline.doctor.storage import check_layout
from pipeline.doctor.subject import Subject
from pipeline.engine.entries import Source, Upgrade
from pipeline.engine.routing import route_impressions
from pipeline.engine.rules import Rule
from pipeline.errors import DualpaceError
from pipeline.formats.json.impressions import decode_json
from pipeline.kafka.admin import Admin
from pipeline.prefix import upgrade
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.delivery import read_delivery
from pipeline.prefix.layout import Generation, Layout, Move, read_layout
from pipeline.prefix.topics import FORMAT_1_NAMES, Inventory, ensure_topics, find_topics
from pipeline.storage.log import decode_entry, encode_entry
from pipeline.streaming import reshard
from tests.commands import running
from tests.live import FLIGHT, Deployment, eventually
from tests.scenario import SECOND, START, at, campaign, decoded, impression, traffic


def reshard_to(cluster, shards):
    return reshard.reshard_prefix(cluster, shards, say=print)


def shards_topics(cluster):
    names = {topic.removeprefix(f"{cluster.prefix}.") for topic in Admin(cluster).topic_names()}
    return {name for name in names if name.startswith(("log", "ledger", "journal"))}


def admit(deployment, records, format=2):
    """Put impressions in the logs, where a worker that was killed would leave them."""
    topics, batch = deployment.topics, decoded(decode_json, records)
    for shard, entry in route_impressions(Source("in", 0), Rule.GREEDY, batch, topics.shards).items():
        deployment.send([encode_entry(entry, format)], topics.log, partition=shard)


def test_caps_and_edits_carry_over_and_a_worker_that_was_frozen_throughout_does_no_harm(
    deployment, monkeypatch
):
    def visits(round):
        return [impression(START + round * SECOND, f"u{n}", f"{round}-{n}", a=5, b=3, c=1) for n in range(30)]

    cluster = deployment.cluster
    deployment.apply(f"id,budget,start,end,frequency_cap\na,1,{FLIGHT},1/1h\nb,1,{FLIGHT},\nc,1,{FLIGHT},\n")
    frozen = deployment.start("--rule", "greedy").ready()
    deployment.send(visits(0))
    deployment.answers(30)
    with monkeypatch.context() as patch, pytest.raises(DualpaceError, match=r"1 worker.* Stop them all"):
        patch.setattr(upgrade, "_LEAVING_S", 0)
        reshard_to(cluster, 3)
    assert read_layout(cluster) == Layout()

    def pause_once_sealed(step):
        if step.startswith("Writing"):
            deployment.command("campaigns", "pause", "b")

    frozen.process.send_signal(signal.SIGSTOP)
    deployment.send(visits(1))
    assert reshard.reshard_prefix(cluster, 3, say=pause_once_sealed) == 4
    frozen.process.send_signal(signal.SIGCONT)
    assert frozen.process.wait(60) == 1
    assert "reshard" in frozen.log and "Traceback" not in frozen.log

    worker = deployment.start("--rule", "greedy", "--shards", 4).ready()
    winners = Counter((name[0], answer["campaign"]) for name, answer in deployment.answers(60).items())
    assert winners == {("0", "a"): 30, ("1", "c"): 30}
    assert "--shards 4 is ignored" in worker.log
    eventually(lambda: worker.metric("dualpace_campaign_spend_micros") == 180)
    lags = eventually(lambda: [each for each in worker.samples() if each.name == "dualpace_lag_records"])
    assert {each.labels["topic"] for each in lags} <= {
        "log",
        "impressions",
        "outcomes",
        "campaigns",
        "reports",
    }

    layout = read_layout(cluster)
    assert "has 3 shards already" in deployment.command("reshard", "--shards", 3).stdout
    assert read_layout(cluster) == layout and shards_topics(cluster) == {
        "log",
        "log.1",
        "ledger.1",
        "journal.1",
    }


def test_it_can_be_run_again_with_another_number_after_dying_at_any_step(deployment, monkeypatch):
    def die(*_):
        raise InterruptedError

    def delivered():
        rows = read_delivery(cluster, find_topics(cluster), days=range(10**6)).rows
        return [(row.wins, row.spend_micros) for row in rows]

    cluster = deployment.cluster
    Catalogue(cluster, deployment.topics).apply(lambda _: [campaign("a", 100, pacing="asap")])
    admit(deployment, traffic(START, 40, a=10))
    steps = [(reshard.OldShards, "seal", 5), (reshard._Reshard, "_pass_on_edits", 6)]
    for owner, step, shards in [*steps, (reshard, "_delete_leftovers", 4)]:
        with monkeypatch.context() as patch, pytest.raises(InterruptedError):
            patch.setattr(owner, step, die)
            reshard_to(cluster, shards)
        if shards == 6:
            with pytest.raises(DualpaceError, match="run it again: dualpace reshard --shards 6"):
                ensure_topics(cluster, serving=True)
            (subject := Subject(cluster)).connect()
            assert [finding.level for finding in check_layout(subject)] == ["problem"]
            assert delivered() == []  # The closings are stored, but no checkpoint covers them.
    assert reshard_to(cluster, 4) is None
    assert shards_topics(cluster) == {"log", "log.3", "ledger.3", "journal.3"}
    spend = sum(answer["cost_micros"] for answer in deployment.answers(40).values())
    assert spend == 100 and delivered() == [(10, 100)]

    topics = find_topics(cluster)
    assert topics.earlier_logs == [(f"{cluster.prefix}.log", 0, 4)]
    assert audit_topics(cluster, topics).findings.kept == []
    Admin(cluster).delete([f"{cluster.prefix}.log"])
    eventually(lambda: "log" not in shards_topics(cluster))
    findings = audit_topics(cluster, topics).findings
    assert findings.kept == [] and "loosest" in " ".join(findings.notes)
    with pytest.raises(DualpaceError, match="--shards 9 does not match the 4"):
        ensure_topics(replace(cluster, shards=9))
    for lost in (topics.journal, topics.layout):
        Admin(cluster).delete([lost])
        eventually(lambda: not Admin(cluster).describe([lost]))  # noqa: B023
        with pytest.raises(DualpaceError, match=f"{lost} has since been deleted"):
            ensure_topics(cluster)


@pytest.mark.parametrize(
    "step", ["Writing", *(pytest.param(step, marks=pytest.mark.slow) for step in ("Reading", "Sealing"))]
)
def test_a_command_that_is_overtaken_says_so_and_changes_nothing(deployment, step):
    def overtake(said):
        if said.startswith(step):
            with ThreadPoolExecutor() as pool:
                assert pool.submit(reshard_to, cluster, 2).result() == 4

    cluster = deployment.cluster
    Catalogue(cluster, deployment.topics).apply(lambda _: [campaign("a", 100, pacing="asap")])
    admit(deployment, traffic(START, 40, a=10))
    with pytest.raises(DualpaceError, match="has taken over"):
        reshard.reshard_prefix(cluster, 7, say=overtake)
    assert reshard_to(cluster, 2) is None
    rows = read_delivery(cluster, topics := find_topics(cluster), days=range(10**6)).rows
    assert [(row.wins, row.spend_micros) for row in rows] == [(10, 100)]
    assert len(shards_topics(cluster)) == 4
    assert audit_topics(cluster, topics).findings.kept == []


def test_an_edit_reaches_the_new_logs_however_it_races_with_the_last_steps(deployment, monkeypatch):
    async def pass_on_and_then_edit(*given):
        await pass_on_edits(*given)
        catalogue.apply(lambda _: [campaign("during")])

    cluster, pass_on_edits = deployment.cluster, reshard._Reshard._pass_on_edits
    catalogue = Catalogue(cluster, deployment.topics)
    monkeypatch.setattr(reshard._Reshard, "_pass_on_edits", pass_on_and_then_edit)
    reshard_to(cluster, 2)
    catalogue.apply(lambda _: [campaign("after")])  # This still has the old generation's topics.
    edits = [decode_entry(value) for _, value in deployment.records(find_topics(cluster).log)]
    assert Counter(edit.changes[0].campaign.id for edit in edits) == {"during": 2, "after": 2}


def test_a_mistyped_prefix_is_named_and_gets_no_topic(deployment):
    mistyped = replace(deployment.cluster, prefix=deployment.cluster.prefix + "x")
    with pytest.raises(DualpaceError, match=f"It has the prefixes: .*{deployment.cluster.prefix}"):
        reshard_to(mistyped, 2)
    assert shards_topics(mistyped) == set()


def test_format_1_and_its_open_holds_are_refused(cluster, tmp_path):
    inventory = Inventory(cluster, Admin(cluster))
    inventory.create(FORMAT_1_NAMES)
    topics = inventory.checked()
    Catalogue(cluster, topics).apply(lambda _: [campaign("a", billing="outcome")])
    with Deployment(cluster, tmp_path) as deployment:
        admit(deployment, traffic(START, 4, a=10), format=1)
        with pytest.raises(DualpaceError, match="run: dualpace upgrade"):
            reshard_to(cluster, 2)
        deployment.send([encode_entry(Upgrade())], topics.campaigns)
        with pytest.raises(DualpaceError, match="holds from before the upgrade"):
            reshard_to(cluster, 2)
    assert read_layout(cluster) == Layout()


def test_of_two_moves_at_once_only_the_later_claim_can_commit():
    old, first, second = Generation(0, 4), Generation(1, 7), Generation(2, 2)
    layout = Layout()
    for offset, move in enumerate([Move(old, first), Move(old, Generation(1, 3))]):
        layout = layout.after(move, offset)
    assert (layout.moving.new, layout.claimed_at) == (first, 0)
    layout = layout.after(Move(old, second), 2).after(Move(old, first, True), 3)
    assert (layout.generation, layout.moving.new) == (0, second)
    layout = layout.after(Move(old, second, True), 4).after(Move(old, Generation(3, 5)), 5)
    assert (layout.generation, layout.moving) == (2, None)


ZONES = {"capped": "Europe/Oslo", "daily": "Europe/Oslo", "held": "Europe/Oslo", "small": "America/New_York"}
BOOK = """id,budget,start,end,timezone,frequency_cap,daily_cap,billing,pacing
capped,1000,2026-03-27,2026-06-01,Europe/Oslo,3/flight,,allocation,asap
daily,1000,2026-03-27,2026-06-01,Europe/Oslo,,0.3,allocation,asap
held,1000,2026-03-27,2026-06-01,Europe/Oslo,,,outcome,asap
small,2,2026-03-27,2026-04-02,America/New_York,,,allocation,even
"""


class Visitors(threading.Thread):
    """Traffic that starts the day before Oslo's clocks change, with outcomes for half of it."""

    def __init__(self, deployment):
        super().__init__(daemon=True)
        self.deployment, self.stopping, self.sent = deployment, threading.Event(), 0

    def run(self):
        rng, send = random.Random(1), self.deployment.send
        while not self.stopping.wait(0.1):
            for n in range(self.sent, self.sent + 10):
                bids = {name: rng.randint(500, 2000) for name in rng.sample(sorted(ZONES), 2)}
                asked = impression(
                    at("2026-03-28T00:00Z") + 30 * SECOND * n, f"u{rng.randrange(900)}", **bids
                )
                send([asked], flush=False)
                if "held" in bids and n % 2:
                    outcome = {name: asked[name] for name in ("id", "user", "time")}
                    outcome |= {"won": True, "cost_micros": 900}
                    send([outcome], self.deployment.topics.outcomes, flush=False)
            self.sent += 10

    def wait_for_answers(self, at_least=0):
        count, deployment = max(self.sent + 200, at_least), self.deployment
        eventually(lambda: len(set(deployment.records(deployment.topics.allocations))) >= count, 300, step=2)


def published_days(deployment, answers):
    days = defaultdict(Counter)
    for each in answers:
        if name := each["campaign"]:
            day = datetime.fromtimestamp(each["time"] / 1000, ZoneInfo(ZONES[name])).date().isoformat()
            billed = {"spend_micros": each["cost_micros"], "value_micros": each["value_micros"]}
            days[name, day].update({"held_micros": each["cost_micros"]} if name == "held" else billed, wins=1)
    settlements = [json.loads(value) for _, value in set(deployment.records(deployment.topics.settlements))]
    assert len({(each["shard"], each["number"]) for each in settlements}) == len(settlements) > 0
    for each in settlements:
        if each["campaign"]:
            amounts = days[each["campaign"], each["day"]]
            amounts.update(spend_micros=each["billed_micros"], held_micros=-each["held_micros"])
            amounts.update(value_micros=each["value_micros"], late_micros=each["late_micros"])
    return {key: {name: n for name, n in amounts.items() if n} for key, amounts in days.items()}


@pytest.mark.slow
def test_under_load_4_shards_become_7_and_then_2_with_a_worker_and_the_command_killed(deployment):
    deployment.apply(BOOK)
    worker, visitors = deployment.start().ready(), Visitors(deployment)
    visitors.start()
    try:
        visitors.wait_for_answers(at_least=2000)
        worker.process.kill()
        with running("reshard", "--shards", 7, cluster=deployment.cluster) as command:
            assert any(line.startswith("Writing") for line in command.stdout)
            command.kill()
        assert "run it again" in deployment.command("worker", "--metrics-port", 0, status=1).stderr
        assert "from 4 to 7 shards" in deployment.command("reshard", "--shards", 7).stdout
        workers = [deployment.start(), deployment.start()]
        eventually(lambda: all(each.metric("dualpace_shard_owned") for each in workers), 300, step=1)
        visitors.wait_for_answers()
        assert [each.stop() for each in workers] == [0, 0]
        assert "from 7 to 2 shards" in deployment.command("reshard", "--shards", 2).stdout
        worker = deployment.start().ready()
        visitors.wait_for_answers(at_least=7000)
    finally:
        visitors.stopping.set()
        visitors.join()
    deployment.send([])
    answers = list(deployment.answers(visitors.sent).values())
    assert worker.stop() == 0
    assert deployment.records(deployment.topics.rejects) == []

    days = published_days(deployment, answers)
    rows = json.loads(deployment.command("delivery", "--json").stdout)["rows"]
    print(f"{visitors.sent} impressions", *rows, sep="\n")
    figures = ("wins", "spend_micros", "value_micros", "held_micros", "late_micros")
    assert {(row["campaign"], row["day"]): {n: row[n] for n in figures if row[n]} for row in rows} == days
    assert {"2026-03-28", "2026-03-29", "2026-03-30"} <= {day for name, day in days if name == "held"}
    assert max(Counter(each["user"] for each in answers if each["campaign"] == "capped").values()) == 3
    assert 295_000 < max(days[key]["spend_micros"] for key in days if key[0] == "daily") <= 300_000
    assert 0 < sum(days[key]["spend_micros"] for key in days if key[0] == "small") <= 2_000_000
    report = deployment.audit()
    assert (report["findings"], report["notes"]) == ([], [])
    billed_micros = sum(days[key].get("spend_micros", 0) for key in days if key[0] == "held")
    assert (report["answers"], report["settled_micros"]) == (visitors.sent, billed_micros)
