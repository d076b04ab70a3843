"""Real Kafka for any test that asks for it. Each broker starts once, when first needed."""

import os
import uuid

import pytest

from pipeline.kafka.cluster import Cluster
from pipeline.local.broker import LocalBroker

_WITH_SERVERS = (
    *("tests/streaming/", "tests/deploy/", "tests/local/", "tests/faults/test_processes.py"),
    *("tests/kafka/test_sign_in.py", "tests/prefix/", "tests/doctor/"),
    *("tests/faults/test_operators.py", "tests/cli/test_broker_command.py"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests with servers mostly wait, so they take turns in one process while the rest compute in another."""
    for item in items:
        serves = item.nodeid.startswith(_WITH_SERVERS) or {"broker", "secured"} & set(item.fixturenames)
        item.add_marker(pytest.mark.xdist_group("servers" if serves else item.path.name))


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("SLOW_TESTS"):
        pytest.skip("slow: set SLOW_TESTS=1")


def pytest_make_parametrize_id(val, argname):
    """Both processes must give a test the same name, and bytes such as gzip's hold the time."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """Shared by every test, so a test that stops or kills Kafka starts a LocalBroker of its own."""
    with LocalBroker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture
def cluster(broker):
    """The shared broker, under a prefix that has no topics yet."""
    return Cluster(broker.address, prefix=f"test-{uuid.uuid4().hex[:12]}")


@pytest.fixture(scope="session")
def secured(tmp_path_factory):
    """A broker that takes only SASL_SSL and enforces ACLs."""
    from tests.secured import secured_broker

    with secured_broker(tmp_path_factory.mktemp("secured")) as running:
        yield running


@pytest.fixture
def deployment(cluster, tmp_path):
    """Topics under a fresh prefix, with no worker yet."""
    from tests.live import Deployment

    with Deployment(cluster, tmp_path) as made:
        yield made
        for worker in made.workers:  # pytest shows this only if the test has failed
            print(worker.log)
