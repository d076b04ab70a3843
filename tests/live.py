"""Real workers on a real broker, driven and judged as a user would: through commands, topics and HTTP."""

import json
import random
import re
import threading
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager

from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from pipeline.kafka.reading import read_topic
from pipeline.prefix.topics import ensure_topics
from tests.commands import run, running
from tests.scenario import START, impression

FLIGHT = "2026-03-02T00:00:00Z,2026-03-02T01:00:00Z"
_LOCAL = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def eventually(condition, seconds=90, step=0.1):
    """The first true value of `condition`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(step)
    return value


class Page:
    """What a worker serves over HTTP."""

    def __init__(self, port):
        self.port = port

    def get(self, path):
        try:
            with _LOCAL.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def samples(self):
        return [
            sample
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
        ]

    def metric(self, name, **labels):
        return sum(s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items())


class Worker(Page):
    def __init__(self, process, log_path):
        self.process, self._log_path = process, log_path

    @property
    def log(self):
        return self._log_path.read_text()

    @property
    def port(self):
        return int(eventually(lambda: self._if_alive(re.search(r"http://[^:]+:(\d+)/", self.log)))[1])

    def _if_alive(self, value):
        assert value or self.process.poll() is None, self.log
        return value

    def ready(self):
        eventually(lambda: self._if_alive(self.get("/readyz")[0] == 200), seconds=300)
        return self

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)


class Deployment:
    def __init__(self, cluster, folder):
        self.cluster, self.folder, self.workers = cluster, folder, []
        self.topics = ensure_topics(cluster)
        self._stack = ExitStack()
        self._producer = Producer(
            {**cluster.librdkafka_settings(), "enable.idempotence": True, "linger.ms": 1}
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._stack.close()
        for worker in self.workers if exception[0] else ():
            print(worker.log)

    def command(self, *arguments, status=0, **options):
        result = run(*arguments, cluster=self.cluster, **options)
        assert result.returncode == status, result.stdout + result.stderr
        return result

    def apply(self, text, *flags):
        return self.command("campaigns", "apply", "-", *flags, input=text).stdout

    def status(self):
        return {each["id"]: each for each in json.loads(self.command("status", "--json").stdout)["campaigns"]}

    def start(self, *flags, **release):
        path = self.folder / f"worker-{len(self.workers)}.log"
        options = {
            "cluster": self.cluster,
            "stdout": self._stack.enter_context(path.open("w")),
            "cwd": self.folder,
            **release,
        }
        process = self._stack.enter_context(running("worker", "--metrics-port", 0, *flags, **options))
        self.workers.append(Worker(process, path))
        return self.workers[-1]

    def send(self, records, topic=None, flush=True, **options):
        """With confluent-kafka, and with no key unless given one."""
        for record in records:
            value = record if isinstance(record, bytes | None) else json.dumps(record).encode()
            self._producer.produce(topic or self.topics.impressions, value, **options)
        assert not flush or self._producer.flush(90) == 0

    def records(self, topic):
        return [(message.key(), message.value()) for message in read_topic(self.cluster, topic)]

    def answers(self, count):
        """By id, once there are so many. No id may have two different records."""

        def distinct():
            records = set(self.records(self.topics.allocations))
            return len(records) >= count and records

        records = eventually(distinct, step=0.2)
        answers = {key.decode(): json.loads(value) for key, value in records}
        assert len(answers) == len(records) == count
        return answers

    def rejects(self, count):
        eventually(lambda: len(set(self.records(self.topics.rejects))) >= count)
        return [json.loads(value) for _, value in dict.fromkeys(self.records(self.topics.rejects))]

    def audit(self):
        return json.loads(self.command("audit", "--json").stdout)


class Load:
    """Steady traffic for capped campaigns that keep running into their budgets, until it is stopped."""

    CAMPAIGNS = "id,budget,start,end,frequency_cap,pacing\n" + "".join(
        f"c{n},{0.05 * 1.6**n:.2f},{FLIGHT},{'2/1h' if n % 2 else ''},{'even' if n % 3 else 'asap'}\n"
        for n in range(12)
    )
    _PER_STEP, _STEP_S, _MOST = 10, 0.02, 100_000

    def __init__(self, deployment):
        self._deployment, self._stopping, self.sent = deployment, threading.Event(), 0
        self.thread = threading.Thread(target=self._run)

    def _run(self):
        rng = random.Random(1)
        while self.sent < self._MOST and not self._stopping.wait(self._STEP_S):
            records = []
            for j in range(self.sent, self.sent + self._PER_STEP):
                bids = {
                    f"c{n}": (rng.randint(500, 3000), rng.randint(500, 2000))
                    for n in rng.sample(range(12), 5)
                }
                records.append(impression(START + 100 * j, f"u{rng.randrange(1500)}", f"load{j}", **bids))
            self._deployment.send(records, flush=False)
            self.sent += len(records)

    def stop(self):
        self._stopping.set()
        self.thread.join()
        self._deployment.send([])

    def caught_up(self):
        """Wait until all that has been sent so far is answered."""
        wanted = {f"load{j}".encode() for j in range(self.sent + self._PER_STEP * 20)}
        allocations = self._deployment.topics.allocations
        eventually(lambda: wanted <= {key for key, _ in self._deployment.records(allocations)}, step=0.3)


@contextmanager
def under_load(deployment):
    """On leaving, every impression must have one answer, within every limit, and the ledger must agree."""
    deployment.apply(Load.CAMPAIGNS)
    load = Load(deployment)
    load.thread.start()
    try:
        yield load
    finally:
        load.stop()
    answers = deployment.answers(load.sent)
    assert deployment.audit()["findings"] == []
    assert deployment.records(deployment.topics.rejects) == []
    spend = sum(campaign["spend_micros"] for campaign in deployment.status().values())
    assert spend == sum(answer["cost_micros"] for answer in answers.values()) > 0
