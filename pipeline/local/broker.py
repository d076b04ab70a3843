"""Real Apache Kafka on loopback, for `dualpace broker`, the demo and the tests."""

import base64
import errno
import fcntl
import json
import os
import socket
import subprocess
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Self

from pipeline.errors import DualpaceError
from pipeline.local.node import RECORDS, Node

HOST = "127.0.0.1"
START_SECONDS = 180
STOP_SECONDS = 20

PROPERTIES = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "log.dirs": RECORDS,
    "auto.create.topics.enable": False,
    "group.initial.rebalance.delay.ms": 0,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    # After a kill -9, a node cannot register again until its old session has run out.
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 250,
    # Nodes stop together, so there is nobody to hand partitions to. Logs are still closed cleanly.
    "controlled.shutdown.enable": False,
    "log.cleaner.backoff.ms": 3000,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "log.segment.delete.delay.ms": 5000,
    "num.network.threads": 2,
    "num.io.threads": 4,
    "background.threads": 4,
}


class LocalBroker:
    """Kafka over the data in `data_dir`, which may be started again on any port. Use it in a `with`.

    `port` is the first node's, by default a free one. `protocol` secures the clients' listener, and
    `properties` adds to each node's server.properties. Nodes are numbered from 1, as Kafka reports them.
    With `advertised_port`, the first node sends its clients to that port, where a relay must listen.
    """

    def __init__(
        self,
        data_dir: str | os.PathLike[str],
        port: int | None = None,
        *,
        nodes: int = 1,
        protocol: str = "PLAINTEXT",
        properties: Mapping[str, object] | None = None,
        advertised_port: int | None = None,
    ) -> None:
        self.data_dir = Path(data_dir).absolute()
        self._protocol = protocol
        self._properties = dict(properties or {})
        self._nodes = {
            number: Node(number, self.data_dir / f"node-{number}", self.data_dir / f"kafka-{number}.log")
            for number in range(1, nodes + 1)
        }
        # Nodes talk among themselves in plain text, so a secured listener needs a second beside it.
        self._listeners = list(dict.fromkeys([protocol, "PLAINTEXT", "CONTROLLER"]))
        places = [(number, listener) for number in self._nodes for listener in self._listeners]
        free = [found for found in _free_ports(len(places) + 1) if found != port]
        self._ports = dict(zip(places, free, strict=False))
        self.port = self._ports[1, protocol] = port or self._ports[1, protocol]
        self._advertised_ports = self._ports | {(1, protocol): advertised_port or self.port}
        self._lock: IO[str] | None = None

    @property
    def address(self) -> str:
        """The bootstrap servers: HOST:PORT of each node, with commas between."""
        return ",".join(f"{HOST}:{self._ports[number, self._protocol]}" for number in self._nodes)

    @property
    def pids(self) -> dict[int, int]:
        """The JVM of each running node."""
        return {
            number: node.process.pid for number, node in self._nodes.items() if node.process and node.running
        }

    @property
    def pid(self) -> int | None:
        """The first node's JVM, while it runs."""
        return self.pids.get(1)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Start every node that is not running, and return once they serve."""
        idle = [node for node in self._nodes.values() if not node.running]
        try:
            self._lock = self._lock or _lock_folder(self.data_dir)
            cluster_id = self._cluster_id()
            for node in idle:
                for listener in self._listeners:
                    _check_port(self._ports[node.number, listener])
                node.configure(self._node_properties(node.number))
            blank = [node for node in idle if not node.formatted]
            for node in blank:
                node.begin_format(cluster_id)
            _wait_for(blank, Node.has_formatted)
            for node in idle:
                node.begin_serving()
            _wait_for(idle, Node.is_serving)
        except OSError as error:
            self._end(idle, grace_seconds=0)
            raise DualpaceError(f"cannot keep Kafka's data in {self.data_dir}: {error.strerror}") from error
        except BaseException:
            self._end(idle, grace_seconds=0)
            raise

    def stop(self, node: int | None = None) -> None:
        """Shut down cleanly: one node, or all."""
        self._end(self._chosen(node), STOP_SECONDS)

    def kill(self, node: int | None = None) -> None:
        """SIGKILL one node, or all."""
        self._end(self._chosen(node), grace_seconds=0)

    def restart(self) -> None:
        """Stop whatever still runs, then start on the same data and ports."""
        self.stop()
        self.start()

    def check(self) -> None:
        """Raise, with the cause, if a node that should be running has ended."""
        for node in self._nodes.values():
            if node.process and not node.running:
                raise node.failure(f"ended with status {node.process.returncode}")

    def _chosen(self, node: int | None) -> list[Node]:
        return list(self._nodes.values()) if node is None else [self._nodes[node]]

    def _end(self, nodes: list[Node], grace_seconds: float) -> None:
        processes = [node.process for node in nodes if node.process]
        deadline = time.monotonic() + grace_seconds
        try:
            if grace_seconds:
                for process in processes:
                    process.terminate()
                for process in processes:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(deadline - time.monotonic())
        finally:
            for process in processes:
                process.kill()
                process.wait()
            for node in nodes:
                node.process = None
            if self._lock and not self.pids:
                self._lock.close()
                self._lock = None

    def _cluster_id(self) -> str:
        path = self.data_dir / "cluster.json"
        if not path.exists():
            new_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            draft = path.with_suffix(".new")
            draft.write_text(json.dumps({"id": new_id, "nodes": len(self._nodes)}))
            draft.replace(path)
        try:
            stored = json.loads(path.read_text())
            cluster_id, nodes = str(stored["id"]), stored["nodes"]
        except (ValueError, KeyError, TypeError):
            raise DualpaceError(
                f"{path} is not local Kafka's own file. Choose another data folder."
            ) from None
        if nodes != len(self._nodes):
            raise DualpaceError(f"the data in {self.data_dir} is for {nodes} node(s), not {len(self._nodes)}")
        return cluster_id

    def _node_properties(self, number: int) -> dict[str, object]:
        listeners = [f"{name}://{HOST}:{self._ports[number, name]}" for name in self._listeners]
        advertised = [f"{name}://{HOST}:{self._advertised_ports[number, name]}" for name in self._listeners]
        voters = [f"{other}@{HOST}:{self._ports[other, 'CONTROLLER']}" for other in self._nodes]
        protocols = [f"{name}:{name}" for name in self._listeners[:-1]] + ["CONTROLLER:PLAINTEXT"]
        replication = min(3, len(self._nodes))
        return {
            **PROPERTIES,
            "node.id": number,
            "listeners": ",".join(listeners),
            "advertised.listeners": ",".join(advertised),
            "listener.security.protocol.map": ",".join(protocols),
            "controller.quorum.voters": ",".join(voters),
            "offsets.topic.replication.factor": replication,
            "transaction.state.log.replication.factor": replication,
            "transaction.state.log.min.isr": max(1, replication - 1),
            "share.coordinator.state.topic.replication.factor": replication,
            "share.coordinator.state.topic.min.isr": max(1, replication - 1),
            **self._properties,
        }


def _wait_for(nodes: list[Node], reached: Callable[[Node], bool]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while nodes := [node for node in nodes if not reached(node)]:
        if time.monotonic() > deadline:
            raise nodes[0].failure(f"did not start within {START_SECONDS} s")
        time.sleep(0.05)


def _lock_folder(folder: Path) -> IO[str]:
    if folder.exists() and not folder.is_dir():
        raise DualpaceError(f"cannot keep Kafka's data in {folder}: it is a file, not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = (folder / "kafka.lock").open("a")
    try:
        # A POSIX record lock would not keep out a second broker in this same process.
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise DualpaceError(
            f"the data folder {folder} is in use by another broker. Stop that one, or choose another folder."
        ) from None
    return lock


def _free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        return [held.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def _check_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else os.strerror(error.errno or 0)
        raise DualpaceError(f"cannot listen on {HOST}:{port}: {cause}. Choose another port.") from None
