"""`dualpace delivery`, over checkpoints and closings that real shards made."""

import csv
import json
from dataclasses import replace

from click.testing import CliRunner
from confluent_kafka import TopicPartition

from pipeline.cli.main import dualpace
from pipeline.engine import delivery
from pipeline.engine.entries import Tuning, Upgrade
from pipeline.kafka.admin import Admin
from pipeline.storage.checkpoint import JOURNALS, checkpoint_of
from pipeline.storage.envelope import Kind, seal
from tests.live import Deployment
from tests.scenario import DAY, HOUR, MINUTE, START, Scenario, campaign, impression, traffic


def store(deployment, scenario):
    """Store the checkpoints, and every closing so far, as workers would."""
    store_closings(deployment, scenario)
    for shard in scenario.network.shards:
        checkpoint = checkpoint_of(shard, ())
        for key, value in (checkpoint.pages | checkpoint.root).items():
            if key.part not in JOURNALS:
                deployment.send([value], deployment.topics.ledger, key=bytes(key), partition=key.shard)


def store_closings(deployment, scenario):
    records = (seal(Kind.CLOSING, each, 2) for each in scenario.network.closings)
    deployment.send(records, deployment.topics.delivery)


def ask(cluster, *flags, status=0):
    place = "--broker", cluster.servers, "--prefix", cluster.prefix
    result = CliRunner().invoke(dualpace, ["delivery", *place, *flags], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def rows(cluster, *flags):
    return [tuple(row.values()) for row in json.loads(ask(cluster, "--json", *flags).stdout)["rows"]]


def test_days_are_local_counted_once_and_final_in_time(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "CLOSING_ROWS", 2)
    scenario = Scenario(
        campaign("=a;=b", utc_offsets=((0, -5 * HOUR),)),
        campaign("held", billing="outcome", hold_ms=20 * DAY),
        campaign("short", end=START + DAY),
        shards=2,
        format=1,
    )
    with Deployment(cluster := replace(cluster, shards=2), tmp_path) as deployment:
        assert ask(cluster).stdout == "Nothing was delivered.\n"
        scenario.send(traffic(START, 3, short=(4, 2)))
        store(deployment, scenario)
        assert rows(cluster) == [("short", None, 3, 6, 12, 0, 0, False)]
        assert "opening row of 1 campaign, such as 'short'" in ask(cluster, "--from", "2026-03-02").stderr
        assert ask(cluster, "--from", "2026-03-03").stderr == ""  # Its flight was over by then.

        scenario.upgrade()
        scenario.network.deliver(dict.fromkeys(range(2), Upgrade(Tuning(proof_votes=5))))
        scenario.send([impression(START + MINUTE, short=7), impression(START + MINUTE, held=9)])
        scenario.send(traffic(START + HOUR, 120, HOUR, **{"=a;=b": (3, 2)}))
        store(deployment, scenario)
        expected = [
            ("=a;=b", "2026-03-01", 4, 8, 12, 0, 0, True),
            ("=a;=b", "2026-03-02", 24, 48, 72, 0, 0, True),
            ("=a;=b", "2026-03-03", 24, 48, 72, 0, 0, True),
            ("=a;=b", "2026-03-04", 24, 48, 72, 0, 0, False),
            ("=a;=b", "2026-03-05", 24, 48, 72, 0, 0, False),
            ("=a;=b", "2026-03-06", 20, 40, 60, 0, 0, False),
            ("held", "2026-03-02", 1, 0, 0, 9, 0, False),
            ("short", None, 3, 6, 12, 0, 0, True),
            ("short", "2026-03-02", 1, 7, 7, 0, 0, True),
        ]
        assert rows(cluster) == expected

        # After a fault, closings are there twice, and some are ahead of the checkpoints.
        covered = len(scenario.network.closings)
        scenario.send(traffic(START + 121 * HOUR, 72, HOUR, **{"=a;=b": (3, 2)}))
        assert 0 < covered < len(scenario.network.closings)
        store_closings(deployment, scenario)
        deployment.send([b"not ours"], deployment.topics.delivery)
        assert rows(cluster) == expected

        assert rows(cluster, "--from", "2026-03-03", "--to", "2026-03-04") == expected[2:4]
        assert rows(cluster, "--campaign", "short", "--campaign", "held", "--to", "2026-03-01") == [
            expected[7]
        ]
        assert "no campaign 'shrt'" in ask(cluster, "--campaign", "shrt", status=1).stderr
        text = ask(cluster, "--csv").stdout
        assert text.splitlines()[1] == '"\'=a;=b","2026-03-01",4,8,12,0,0,"true"'
        assert [row["day"] for row in csv.DictReader(text.splitlines())][-2:] == ["opening", "2026-03-02"]
        assert ask(cluster).stdout.splitlines()[-1].split()[:3] == ["Total", "125", "0.000253"]

        admin = Admin(cluster)
        for deleted in admin.client.delete_records(
            [TopicPartition(deployment.topics.delivery, 0, -1)]
        ).values():
            deleted.result()
        result = ask(cluster, "--json", status=1)
        assert json.loads(result.stdout)["missing_wins"] > 0 and "true" not in result.stdout
        assert f"{deployment.topics.delivery} are gone" in result.stderr


def test_mistakes_are_named_and_create_no_topic(cluster):
    assert "has no topics under the prefix" in ask(cluster, status=1).stderr
    assert not any(topic.startswith(cluster.prefix) for topic in Admin(cluster).topic_names())
    assert "is after --to" in ask(cluster, "--from", "2026-03-02", "--to", "2026-03-01", status=2).stderr
