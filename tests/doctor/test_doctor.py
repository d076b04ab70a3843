"""`dualpace doctor` on real Kafka."""

import json
import re
import signal
import socket
import time
from dataclasses import replace

import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic, ResourceType

from pipeline.doctor import lag
from pipeline.doctor.checks import examine
from pipeline.doctor.rights import ROLES
from pipeline.doctor.subject import Subject
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES, Cluster
from pipeline.prefix.topic_plan import plan_topics
from tests.commands import ROOT, run
from tests.live import Deployment, eventually
from tests.scenario import traffic

CHECKS = {"connection", "rights", "topics", "format", "shards", "workers", "lag", "clock", "solver"}


def said(cluster):
    """All that was said, by check and level."""
    texts = {}
    for check, finding in examine(cluster):
        key = check, finding.level.value
        texts[key] = f"{texts.get(key, '')}{finding.message} {finding.remedy or ''}\n"
    return texts


def checks_at(level, texts):
    return {check for check, found in texts if found == level}


def create_by_hand(cluster, **settings):
    """Empty topics. Each keyword names one, and gives the settings in which it departs from the plan."""
    admin = Admin(cluster)
    topics = [
        NewTopic(cluster.topic(name), 1, config=plan.settings(1) | settings.get(name, {}))
        for name, plan in plan_topics(1, 1).items()
    ]
    admin.create(topics)
    admin.offsets([(topic.topic, 0) for topic in topics], end=True)


def test_with_no_broker_the_solver_is_still_checked(monkeypatch):
    monkeypatch.setattr("pipeline.kafka.admin.CONNECT_SECONDS", 0.5)
    monkeypatch.setattr("pipeline.lp.cbc.CBC_PATH", "missing")
    monkeypatch.setenv("PATH", "")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        texts = said(Cluster(f"127.0.0.1:{reserved.getsockname()[1]}"))
    assert "no Kafka broker answers" in texts["connection", "problem"]
    assert checks_at("unchecked", texts) == CHECKS - {"connection"}
    assert "brew install cbc" in texts["solver", "warning"]


def test_a_mistyped_prefix_is_named_and_not_created(deployment):
    mistyped = replace(deployment.cluster, prefix="mistyped")
    result = run("doctor", cluster=mistyped)
    assert result.returncode == 1 and deployment.cluster.prefix in result.stdout
    assert not [topic for topic in Admin(mistyped).topic_names() if topic.startswith("mistyped")]


def test_wrong_settings_do_not_stop_the_other_checks(cluster):
    create_by_hand(cluster, impressions={"cleanup.policy": "compact"})
    texts = said(cluster)
    assert "Set cleanup.policy=delete" in texts["topics", "problem"]
    assert "64 MiB" in texts["format", "problem"] and "dualpace upgrade" in texts["format", "problem"]
    assert "No worker is running" in texts["workers", "problem"]
    admin = Admin(cluster)
    assert not any(admin.offsets([(cluster.topic(name), 0) for name in plan_topics(1, 1)], end=True).values())
    assert admin.committed(f"{cluster.prefix}.workers") == {}


def test_a_roomy_old_prefix_and_unclean_elections_draw_warnings(cluster):
    settings = {name: {"max.message.bytes": str(FORMAT_1_RECORD_BYTES)} for name in plan_topics(1, 1)}
    create_by_hand(cluster, **settings | {"outcomes": {"unclean.leader.election.enable": "true"}})
    texts = said(cluster)
    assert "unclean" in texts["topics", "warning"] and "dualpace upgrade" in texts["format", "warning"]


def test_lost_campaigns_are_one_problem_though_they_stop_several_checks(deployment):
    cluster, topics = deployment.cluster, deployment.topics
    deployment.command("campaigns", "apply", ROOT / "examples" / "campaigns.csv")
    client, admin = AdminClient(cluster.librdkafka_settings()), Admin(cluster)
    client.delete_topics([topics.campaigns])[topics.campaigns].result()
    eventually(lambda: not admin.describe([topics.campaigns]))
    texts = said(cluster)
    assert "dualpace campaigns restore" in texts["topics", "problem"]
    assert checks_at("problem", texts) == {"topics"} and "format" in checks_at("unchecked", texts)


def test_lost_records_and_a_member_of_an_older_release(deployment):
    cluster, topics = deployment.cluster, deployment.topics
    for topic in (topics.impressions, topics.log):
        deployment.send([b"{}"] * 5, topic, partition=0)
    # The first release's client id states no format, and nor does this one.
    member = Consumer(
        {**cluster.librdkafka_settings(), "group.id": topics.group, "enable.auto.commit": False}
    )
    try:
        member.subscribe([topics.outcomes])
        eventually(lambda: member.poll(0.1) is None and member.assignment())
        member.commit(offsets=[TopicPartition(topics.impressions, 0, 1)], asynchronous=False)
        client = AdminClient(cluster.librdkafka_settings())
        cuts = [TopicPartition(topic, 0, 4) for topic in (topics.impressions, topics.log)]
        for future in client.delete_records(cuts).values():
            future.result()
        texts = said(cluster)
    finally:
        member.close()
    assert "older release" in texts["workers", "warning"]
    assert (
        f"No worker reads these partitions: {topics.impressions} 0, 1, 2, 3." in texts["workers", "problem"]
    )
    assert "removed before they were read: 3," in texts["lag", "problem"]
    assert "Lost log" in texts["lag", "problem"]


def test_workers_that_are_missing_healthy_and_frozen(deployment, monkeypatch):
    cluster = deployment.cluster
    deployment.command("campaigns", "apply", ROOT / "examples" / "campaigns.csv")
    deployment.send(traffic(int(time.time() * 1000), 100, gap=1, shoes=5))
    texts = said(cluster)
    assert checks_at("problem", texts) == {"workers", "lag"}
    assert "Waiting input records: 100." in texts["lag", "problem"]

    deployment.start("--role", "intake").ready()
    assert "These shards have no worker: 0, 1, 2, 3." in said(cluster)["workers", "problem"]

    # Python runs this file in the worker and in its solver's process, which then have no CBC.
    hook = "import pulp\npulp.PULP_CBC_CMD.pulp_cbc_path = 'missing'\n"
    (deployment.folder / "sitecustomize.py").write_text(hook)
    without_cbc = {"PYTHONPATH": f"{ROOT}:{deployment.folder}", "PATH": ""}
    worker = deployment.start("--role", "allocate", env=without_cbc).ready()
    deployment.answers(100)
    report = json.loads(deployment.command("doctor", "--json", "--strict").stdout)
    assert report["ok"] and {finding["check"] for finding in report["findings"]} == CHECKS
    assert worker.log.count("WARNING CBC cannot run") == 1

    monkeypatch.setattr(lag, "WATCH_S", 2)
    worker.process.send_signal(signal.SIGSTOP)
    deployment.send([b"meant for another topic"], deployment.topics.log, partition=1)
    (finding,) = lag.check_shards(connected(cluster))
    assert finding.level == "problem" and "None was taken" in finding.message


def connected(cluster):
    subject = Subject(cluster)
    subject.connect()
    return subject


@pytest.mark.slow
def test_missing_rights_are_named_and_the_other_checks_go_on(secured, tmp_path):
    cluster = replace(secured.cluster(), shards=1)
    guest = secured.cluster(cluster.prefix, username="guest")
    with Deployment(cluster, tmp_path) as deployment:
        topics = deployment.topics
        # Kafka asks for the right to read a topic only if it has records.
        for topic in (topics.rejects, topics.impressions, topics.allocations, topics.log):
            deployment.send([b"{}"], topic)
    texts = said(guest)
    assert "lacks Describe on all the topics" in texts["rights", "problem"]
    assert checks_at("problem", texts) == {"rights"}

    secured.grant_guest(cluster.prefix, "DESCRIBE", "DESCRIBE_CONFIGS")
    for topic in (topics.ledger, topics.campaigns, topics.prices):
        secured.grant_guest(topic, "READ")
    texts = said(guest)
    assert "has the rights for: status, doctor." in texts["rights", "ok"]
    assert f"the group {topics.group}" in texts["rights", "warning"]
    assert f"lacks Write on {topics.impressions}." in texts["rights", "warning"]
    assert checks_at("unchecked", texts) == {"workers", "lag"}
    assert "Rejects: 1. No examples: not authorized to read" in run("status", cluster=guest).stdout

    secured.grant_guest(topics.group, "DESCRIBE", resource=ResourceType.GROUP)
    assert checks_at("unchecked", said(guest)) == set()

    for name in ROLES["audit"].reads:
        secured.grant_guest(cluster.topic(name), "READ")
    audit = run("audit", "--json", cluster=guest)
    assert "findings" in audit.stdout, audit.stderr


def test_the_rights_that_doctor_checks_are_those_in_the_manual():
    manual = (ROOT / "docs/security.md").read_text()
    for name, role in ROLES.items():
        cells = re.search(rf"^\| `{name}`[^|]*\|(.*)\|(.*)\|$", manual, re.M).groups()
        # `publish` needs only the topic that it is asked to write to.
        reads, writes = (set(re.findall(r"(?<!or )`(?:PREFIX\.)?([a-z]+)`", cell)) for cell in cells)
        assert (reads, writes) == (set(role.reads), set(role.writes)), name
