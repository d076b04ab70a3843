"""`dualpace audit` on real Kafka, with real workers."""

import json
from dataclasses import replace

import pytest
from confluent_kafka import OFFSET_END, Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, ResourceType

from pipeline.audit.topics import audit_topics
from pipeline.formats.arrow.records import ARROW_CONTENT_TYPE, encode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.prefix.topics import ensure_topics
from tests.live import FLIGHT, eventually, under_load
from tests.scenario import decoded, impression


def send_arrow(deployment, impressions):
    record = encode_arrow(decoded(decode_json, impressions))
    deployment.send([record], partition=0, headers={"content-type": ARROW_CONTENT_TYPE})


def audit(deployment):
    return audit_topics(deployment.cluster, deployment.topics).findings


def empty(deployment, topic):
    admin = AdminClient(deployment.cluster.librdkafka_settings())
    places = [TopicPartition(topic, n, OFFSET_END) for n in range(deployment.topics.partitions[topic])]
    for deletion in admin.delete_records(places).values():
        deletion.result()


def test_it_finds_nothing_while_workers_serve_and_campaigns_are_cut_and_paused(deployment):
    deployment.start().ready()
    with under_load(deployment) as load:
        for edit in ("id,budget\nc11,0.01\n", "id,status\nc9,paused\n", "id,budget,status\nc9,9,active\n"):
            load.caught_up()
            deployment.apply(edit)
            assert audit(deployment).kept == []


def test_it_tells_inputs_that_were_passed_over_from_those_not_reached_or_no_longer_kept(deployment):
    topics = deployment.topics
    deployment.apply(f"id,budget,start,end\na,1,{FLIGHT}\n")
    deployment.send([impression(id="json", a=5), b"not JSON"], partition=0)
    send_arrow(deployment, [impression(id="row0", a=5), impression(id="row1", a=5)])
    findings = audit(deployment)
    assert findings.kept == []
    assert findings.notes == ["4 input(s) have no answer yet: the workers have not come to them."]

    # Someone moves the group's offset past them, and the worker answers only what follows.
    consumer = Consumer({**deployment.cluster.librdkafka_settings(), "group.id": topics.group})
    consumer.commit(offsets=[TopicPartition(topics.impressions, 0, 3)], asynchronous=False)
    consumer.close()
    worker = deployment.start("--rule", "greedy")
    deployment.send([impression(id="next", a=5), impression(id="next", a=5), b"{}"], partition=0)
    send_arrow(deployment, [impression(a=5), impression(a=5)])
    deployment.answers(3), deployment.rejects(2)
    assert worker.stop() == 0
    deployment.send([b"not ours"], topics.log, partition=0)
    report = json.loads(deployment.command("audit", "--json", status=1).stdout)
    assert (report["answers"], report["cost_micros"], report["finding_counts"]) == (3, 15, {"unanswered": 4})
    assert any(
        "'row1'" in each["detail"] and "offset 2, row 1" in each["detail"] for each in report["findings"]
    )
    assert report["notes"] == ["1 record(s) of the log were skipped, since this release cannot read them."]

    for topic, note in [
        (topics.rejects, "6 input(s)"),
        (topics.allocations, "9 input(s)"),
        (topics.log, "loosest"),
    ]:
        empty(deployment, topic)
        findings = audit(deployment)
        assert findings.kept == []
        assert note in " ".join(findings.notes)


@pytest.mark.slow
def test_it_finds_an_allocation_made_during_a_pause_that_has_since_ended(deployment):
    deployment.apply(f"id,budget,start,end,status\na,1,{FLIGHT},paused\n")
    asked = impression(user="u", a=5)
    # Intake alone puts the impression in its shard's log, and leaves the answer to be forged.
    worker = deployment.start("--role", "intake")
    deployment.send([asked])
    eventually(lambda: any(b"impressions" in value for _, value in deployment.records(deployment.topics.log)))
    assert worker.stop() == 0
    deployment.command("campaigns", "resume", "a")
    deployment.send(
        [{**asked, "campaign": "a", "cost_micros": 5}], deployment.topics.allocations, key=asked["id"]
    )
    assert audit(deployment).counts == {"paused": 1, "ledger": 1}


def test_without_the_right_to_describe_the_workers_group_it_audits_the_rest_and_says_so(secured):
    admin = secured.cluster()
    topics = ensure_topics(admin)
    guest = replace(admin, security=replace(admin.security, username="guest"))
    secured.grant_guest(f"{admin.prefix}.", "DESCRIBE", "DESCRIBE_CONFIGS")
    for name in ("impressions", "allocations", "rejects", "settlements", "campaigns", "log", "ledger"):
        secured.grant_guest(f"{admin.prefix}.{name}", "READ")
    (note,) = audit_topics(guest, topics).findings.notes
    assert topics.group in note

    secured.grant_guest(topics.group, "DESCRIBE", resource=ResourceType.GROUP)
    eventually(lambda: audit_topics(guest, topics).findings.notes == [])  # The grant takes a moment.
