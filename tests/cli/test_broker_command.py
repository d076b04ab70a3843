import os
import re
import signal
import time
from contextlib import suppress

import psutil
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from tests.commands import run, running


def served_cluster(process):
    line = next(line for line in process.stdout if "ready" in line.lower())
    return Cluster(re.search(r"127\.0\.0\.1:\d+", line)[0])


def has_ended(process):
    deadline = time.monotonic() + 20
    with suppress(psutil.NoSuchProcess):
        while process.status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
    return True


@pytest.mark.slow
def test_ctrl_c_stops_cleanly_the_data_survives_and_kafka_dies_with_the_command(tmp_path):
    folder = tmp_path / "already here, é"
    with running("broker", "--port", 0, "--data-dir", folder, process_group=0) as first:
        cluster = served_cluster(first)
        assert Admin(cluster).committed("new") == {}  # A new cluster has no coordinator until it is asked.
        Admin(cluster).create([NewTopic("kept", 1)])
        producer = Producer(cluster.librdkafka_settings())
        producer.produce("kept", b"value")
        assert producer.flush(60) == 0
        os.killpg(first.pid, signal.SIGINT)
        assert first.wait(60) == 0
        assert list(folder.rglob(".kafka_cleanshutdown"))

    with running("broker", env={"DUALPACE_PORT": "0", "DUALPACE_DATA_DIR": str(folder)}) as second:
        assert [message.value() for message in read_topic(served_cluster(second), "kept")] == [b"value"]
        (jvm,) = psutil.Process(second.pid).children()
        second.kill()
        assert has_ended(jvm)


def test_sigterm_while_starting_exits_0_and_leaves_nothing(tmp_path):
    with running("broker", "--port", 0, "--data-dir", tmp_path) as process:
        while process.poll() is None and not (children := psutil.Process(process.pid).children()):
            time.sleep(0.05)
        process.terminate()
        assert process.wait(60) == 0
        assert "ready" not in process.stdout.read()
        assert has_ended(children[0])


def test_port_in_use_fails_without_the_word_ready(broker, tmp_path):
    result = run("broker", "--port", broker.port, "--data-dir", tmp_path / "already")
    assert result.returncode == 1
    assert "it is in use" in result.stderr
    assert "ready" not in result.stdout + result.stderr
