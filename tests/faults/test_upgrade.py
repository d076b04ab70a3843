"""Upgrading a prefix on real Kafka. The slow tests run the first release itself, taken from git."""

import json
import subprocess

import pytest
from confluent_kafka.admin import NewTopic

from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.topic_plan import plan_topics
from pipeline.prefix.topics import FORMAT_1_NAMES
from tests.commands import FORMAT_1_COMMIT, first_release_in, run
from tests.faults.test_processes import shares_shards
from tests.live import Deployment, eventually, under_load
from tests.scenario import DAY, HOUR, START, impression, traffic


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """Options that make a command run it. It compiles its own kernels."""
    try:
        return first_release_in(tmp_path_factory.mktemp("first-release"))
    except subprocess.CalledProcessError:
        pytest.skip(f"needs the commit {FORMAT_1_COMMIT} in git's history")


@pytest.fixture
def old_prefix(cluster, tmp_path):
    """The topics of the first release, with nothing in them."""
    plans = {name: plan for name, plan in plan_topics(4, 4).items() if name in FORMAT_1_NAMES}
    admin, names = Admin(cluster), [f"{cluster.prefix}.{name}" for name in plans]
    large = dict.fromkeys(["max.message.bytes", "segment.bytes"], str(FORMAT_1_RECORD_BYTES + (64 << 10)))
    admin.create(
        [
            NewTopic(name, plan.partitions, config=plan.settings(1) | large)
            for name, plan in zip(names, plans.values(), strict=True)
        ]
    )
    admin.settings(names)
    with Deployment(cluster, tmp_path) as deployment:
        yield deployment


def formats_in(deployment, *names):
    topics = (getattr(deployment.topics, name) for name in names)
    return {value[0] for topic in topics for _, value in deployment.records(topic) if value}


def overview(deployment):
    return json.loads(deployment.command("status", "--json").stdout)


def test_a_new_prefix_starts_in_the_newest_format(deployment):
    assert overview(deployment)["format"] == 2
    assert "in format 2 already" in deployment.command("upgrade").stdout


def test_the_order_book_is_refused_until_an_upgrade(old_prefix):
    old_prefix.apply("id,budget,start,end,timezone\nbrand,5,2026-03-02,2026-03-09,Europe/Oslo\n")
    book = "id,budget,start,end,timezone,parent,goal\n"
    book += "".join(f"{name},none,2026-03-02,none,Europe/Oslo,brand,700\n" for name in "ab")
    for flags in ([], ["--dry-run"]):
        refusal = old_prefix.command("campaigns", "apply", "-", *flags, input=book, status=1).stderr
        assert "'a' and 1 more" in refusal and "dualpace upgrade" in refusal
    old_prefix.command("upgrade")
    assert "+ b: budget: none, " in old_prefix.apply(book)
    assert "3 unchanged" in old_prefix.apply(old_prefix.command("campaigns", "export").stdout)
    stored = Catalogue(old_prefix.cluster, old_prefix.topics).refresh().campaigns()
    assert (stored["a"].parent, stored["a"].goal) == ("brand", 700)
    assert stored["a"].utc_offsets is stored["b"].utc_offsets


def test_workers_keep_to_the_old_format_until_an_upgrade_under_load(old_prefix):
    worker, added = old_prefix.start().ready(), [old_prefix.topics.progress, old_prefix.topics.settlements]
    with under_load(old_prefix) as load:
        load.caught_up()
        assert formats_in(old_prefix, "campaigns", "log", "ledger", "journal", "reports") == {1}
        assert Admin(old_prefix.cluster).describe(added) == {}
        assert "dualpace upgrade" in old_prefix.command("status").stdout
        assert "from format 1 to format 2" in old_prefix.command("upgrade").stdout
        assert Admin(old_prefix.cluster).describe(added).keys() == set(added)
        eventually(lambda: worker.metric("dualpace_format") == 2)
        eventually(lambda: old_prefix.records(old_prefix.topics.progress))
        load.caught_up()
    assert worker.metric("dualpace_rebalances_total") == 1


@pytest.mark.slow
def test_the_first_release_is_replaced_rolled_back_to_and_replaced_again(first_release, cluster, tmp_path):
    assert run("status", cluster=cluster, **first_release).returncode == 0
    with Deployment(cluster, tmp_path) as deployment:
        old = deployment.start(**first_release).ready()
        with under_load(deployment) as load:
            load.caught_up()
            new = deployment.start().ready()
            eventually(lambda: shares_shards(old, new))
            load.caught_up()
            assert "older release" in deployment.command("upgrade", status=1).stderr

            new.process.kill()
            eventually(lambda: old.metric("dualpace_shard_owned") == 4)
            load.caught_up()
            assert json.loads(deployment.command("audit", "--json", **first_release).stdout)["findings"] == []

            new = deployment.start().ready()
            eventually(lambda: shares_shards(old, new))
            old.process.kill()
            deployment.command("upgrade")
            eventually(lambda: new.metric("dualpace_format") == 2)
            load.caught_up()
        assert "a newer dualpace wrote it" in deployment.command("status", status=1, **first_release).stderr


@pytest.mark.slow
def test_a_prefix_whose_clock_the_first_release_lost_serves_again(first_release, cluster, tmp_path):
    sheet = (
        "id,budget,start,end,frequency_cap,daily_cap,pacing\na,1,2026-03-02,2026-03-30,1/24h,0.0005,asap\n"
    )
    assert run("campaigns", "apply", "-", input=sheet, cluster=cluster, **first_release).returncode == 0
    with Deployment(cluster, tmp_path) as deployment:
        old, before = deployment.start(**first_release).ready(), traffic(START, 300, a=1)
        deployment.send(before + traffic(START + 73 * 365 * DAY, 120), partition=0)
        deployment.send(traffic(START + HOUR, a=1), partition=0)
        eventually(
            lambda: (
                sum(b"over_limit" in value for _, value in deployment.records(deployment.topics.rejects))
                > 100
            )
        )
        old.process.kill()
        deployment.command("upgrade")
        deployment.start()
        returning = [impression(START + 2 * HOUR, each["user"], a=1) for each in before]
        after = traffic(START + 2 * HOUR, 300, a=1)
        deployment.send(returning + after, partition=0)

        def answers():
            found = {key.decode(): value for key, value in deployment.records(deployment.topics.allocations)}
            return all(each["id"] in found for each in returning + after) and found

        found = eventually(answers, step=0.3)
        assert {json.loads(found[each["id"]])["reason"] for each in returning} <= {
            "frequency_cap",
            "daily_cap",
        }
        assert sum(json.loads(found[each["id"]])["cost_micros"] for each in after) == 200
        assert deployment.audit()["findings"] == []
