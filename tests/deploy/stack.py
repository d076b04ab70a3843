"""docker-compose.yml run without containers: the same settings and commands, with addresses on loopback."""

import json
import re
import shutil
import socket
import subprocess
import sys
import urllib.parse
import urllib.request
from contextlib import ExitStack

import pytest
import yaml

from pipeline.kafka.cluster import Cluster
from pipeline.local.node import RECORDS, Node
from tests.commands import ROOT, environment, running
from tests.live import Deployment, Worker, eventually

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
IMAGE_ENVIRONMENT = dict(re.findall(r"\b(DUALPACE_\w+)=(\S+)", DOCKERFILE))
PROMETHEUS_SETTINGS = ROOT / "deploy/prometheus/prometheus.yml"
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in ROOT.glob("deploy/grafana/dashboards/*")}
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.workers = folder, {}
        self._kafka_ports = dict(zip(("19092", "9092", "9093"), free_ports(3), strict=True))

    def _on_loopback(self, value):
        address = r"(?:kafka|127\.0\.0\.1)?:(19092|9092|9093)\b"
        return re.sub(address, lambda found: f"127.0.0.1:{self._kafka_ports[found[1]]}", value)

    def _end(self, process):
        process.kill()
        process.wait()

    def start_kafka(self):
        """Returns it as the host sees it. The services use the other listener."""
        variables = SERVICES["kafka"]["environment"]
        properties = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): self._on_loopback(value)
            for name, value in variables.items()
            if name.startswith("KAFKA_")
        }
        node = Node(1, self.folder / "kafka", self.folder / "kafka.log")
        node.configure(properties | {"log.dirs": RECORDS})
        node.begin_format(variables["CLUSTER_ID"])
        eventually(node.has_formatted)
        node.begin_serving()
        self.callback(self._end, node.process)
        eventually(node.is_serving)
        cluster = Cluster(self._on_loopback("127.0.0.1:9092"))
        return self.enter_context(Deployment(cluster, self.folder))

    def _environment(self, name, port):
        variables = IMAGE_ENVIRONMENT | SERVICES[name]["environment"]
        moved = {"DUALPACE_METRICS_HOST": "127.0.0.1", "DUALPACE_METRICS_PORT": str(port)}
        assert moved.keys() <= variables.keys()
        return {key: self._on_loopback(value) for key, value in variables.items()} | moved

    def start(self, name):
        path = self.folder / f"{name}.log"
        options = {"env": self._environment(name, 0), "stdout": self.enter_context(path.open("w"))}
        process = self.enter_context(running(*SERVICES[name]["command"], cwd=self.folder, **options))
        if name.startswith("worker"):
            self.workers[name] = Worker(process, path)
        return process

    def is_healthy(self, name):
        _, program, *arguments = SERVICES[name]["healthcheck"]["test"]
        assert program == "python"
        variables = environment(extra=self._environment(name, self.workers[name].port))
        return (
            subprocess.run([sys.executable, *arguments], env=variables, capture_output=True).returncode == 0
        )

    def start_prometheus(self):
        settings = yaml.safe_load(PROMETHEUS_SETTINGS.read_text())
        settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        settings["rule_files"] = [str(PROMETHEUS_SETTINGS.parent / name) for name in settings["rule_files"]]
        (targets,) = settings["scrape_configs"][0]["static_configs"]
        names = [target.partition(":")[0] for target in targets["targets"]]
        targets["targets"] = [f"127.0.0.1:{self.workers[name].port}" for name in names]
        (self.folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
        address = f"127.0.0.1:{free_ports(1)[0]}"
        flags = [
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=tsdb",
            f"--web.listen-address={address}",
        ]
        log = self.folder / "prometheus.log"
        output = self.enter_context(log.open("w"))
        self.callback(self._end, subprocess.Popen(["prometheus", *flags], cwd=self.folder, stderr=output))
        eventually(lambda: "ready to receive web requests" in log.read_text())
        return Prometheus(address)


class Prometheus:
    def __init__(self, address):
        self._address = address

    def get(self, path, **parameters):
        with HTTP.open(
            f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        ) as response:
            return json.load(response)["data"]

    def query(self, expression, campaign=""):
        """With variables filled in as Grafana fills them."""
        for variable, value in {
            "$job": "dualpace",
            "$__rate_interval": "1m",
            "${campaign:percentencode}": urllib.parse.quote(campaign, safe=""),
        }.items():
            expression = expression.replace(variable, value)
        assert "$" not in expression
        return self.get("query", query=expression)["result"]

    def values(self, expression, campaign=""):
        return [float(series["value"][1]) for series in self.query(expression, campaign)]
