"""What ended campaigns, many live ones and a long history cost: python -m tests.benchmarks.years [PART]..."""

import argparse
import gc
import json
import resource
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random

import numpy as np
import psutil
from msgspec.structs import replace

from pipeline.formats.json.impressions import decode_json
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import stored_offsets
from pipeline.local.broker import LocalBroker
from pipeline.offline.replay import Replay
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.snapshot import read_snapshot
from pipeline.prefix.stored_shards import read_checkpoints
from tests.benchmarks.reporting import report, seconds_of
from tests.benchmarks.rig import cpu_seconds
from tests.live import Deployment, eventually
from tests.scenario import DAY, HOUR, START, campaign, decoded, impression

RATE, SCRAPE_S, STEP_S = 500, 5, 0.02


def bids_among(campaigns, rng):
    return {each.id: (rng.randint(500, 3000), rng.randint(500, 2000)) for each in rng.sample(campaigns, 10)}


class Prefix(Deployment):
    """Some live campaigns, and traffic that bids for them."""

    def __init__(self, broker, folder, live, shards):
        name = f"bench-{uuid.uuid4().hex[:8]}"
        (folder := folder / name).mkdir()
        super().__init__(Cluster(broker.address, prefix=name, shards=shards), folder)
        self.live = [campaign(f"live-{n}", 10**10 // live, end=START + 60 * DAY) for n in range(live)]
        self.catalogue, self.clock_ms, self.sent = Catalogue(self.cluster, self.topics), START, 0
        self._rng = Random(1)
        self.store(self.live)

    def store(self, campaigns):
        self.catalogue.apply(lambda _: campaigns)

    def publish(self, count, gap_ms=1000 // RATE, bidders=None):
        times = range(self.clock_ms, self.clock_ms + count * gap_ms, gap_ms)
        bids = (bids_among(bidders or self.live, self._rng) for _ in times)
        self.send(impression(at, f"u{at}", **each) for at, each in zip(times, bids, strict=True))
        self.clock_ms, self.sent = times.stop, self.sent + count

    def stored(self, topic):
        return sum(offsets.stop for offsets in stored_offsets(self.cluster, topic).values())

    def wait_for_answers(self):
        eventually(lambda: self.stored(self.topics.allocations) >= self.sent, seconds=600, step=0.3)

    def publish_until_retired(self, gap_ms=1000 // RATE):
        """Shards must first be sure of the time, and then each entry retires a few hundred campaigns."""
        for _ in range(10):
            for _ in range(150):
                self.publish(40, gap_ms)
                time.sleep(STEP_S)
            self.wait_for_answers()
            shards = read_checkpoints(self.cluster, self.topics)
            if all(shard.forget_ms and len(shard.roster.live) == len(self.live) for shard in shards):
                return
        raise AssertionError("the ended campaigns do not retire")

    def warm(self, *flags):
        """Start a worker, and give it enough traffic to be sure of the time, retire what it can and plan."""
        self.start(*flags).ready()
        self.publish_until_retired()
        eventually(lambda: self.stored(self.topics.prices) >= len(self.live), seconds=300, step=0.5)

    def cpu_seconds(self, *, with_solver=True):
        worker = psutil.Process(self.workers[-1].process.pid)
        return (
            cpu_seconds([worker, *worker.children(recursive=True)])
            if with_solver
            else sum(worker.cpu_times()[:2])
        )

    def cpu_of_a_start(self):
        """The worker's, without its solver, until it has answered and has then been quiet for a while."""
        if self.workers:
            self.workers[-1].stop()
        self.publish(100)
        self.start().ready()
        self.wait_for_answers()
        time.sleep(3)
        return self.cpu_seconds(with_solver=False)

    def cpu_of_a_command(self, *arguments):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        self.command(*arguments)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])

    def cpu_of_a_scrape(self, count=20):
        before = self.cpu_seconds(with_solver=False)
        for _ in range(count):
            assert "dualpace_campaign_spend_micros{" in self.workers[-1].get("/metrics")[1]
        return (self.cpu_seconds(with_solver=False) - before) / count


@contextmanager
def prefixes(*live_counts, shards=4):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        broker = stack.enter_context(LocalBroker(Path(folder, "kafka")))
        yield [stack.enter_context(Prefix(broker, Path(folder), live, shards)) for live in live_counts]


def serve(both, seconds, each_second=lambda prefix: None):
    """Steady traffic and scrapes for both at once. Gives their shares of a core and longest scrapes."""
    before, started = [each.cpu_seconds() for each in both], time.monotonic()
    longest_s = [0.0] * len(both)
    for step in range(round(seconds / STEP_S)):
        time.sleep(max(0, started + step * STEP_S - time.monotonic()))
        for at, prefix in enumerate(both):
            prefix.publish(round(RATE * STEP_S))
            if step % round(1 / STEP_S) == 0:
                each_second(prefix)
            if step % round(SCRAPE_S / STEP_S) == 0:
                asked = time.monotonic()
                assert "dualpace_campaign_spend_micros{" in prefix.workers[-1].get("/metrics")[1]
                longest_s[at] = max(longest_s[at], time.monotonic() - asked)
    used = [each.cpu_seconds() - cpu for each, cpu in zip(both, before, strict=True)]
    return [each / (time.monotonic() - started) for each in used], longest_s


def ended():
    with prefixes(200, 200) as both:
        old = {"start": START - 30 * DAY, "end": START - 20 * DAY}
        both[0].store([campaign(f"old-{n}", **old) for n in range(60_000)])
        for prefix in both:
            prefix.warm()
        serve(both, 5)
        (ours, plain), _ = serve(both, 20)
    figures = f"{ours:.0%} of a core for a worker and its solver; {plain:.0%} with none"
    report("60,000 ended campaigns beside 200 live ones", figures, ours / plain, at_most=1.3)


def many():
    rng = Random(2)

    def edit(prefix):
        prefix.store(
            [replace(each, budget_micros=rng.randint(10**6, 10**7)) for each in rng.sample(prefix.live, 10)]
        )

    def counts(prefix):
        samples = prefix.workers[-1].samples()
        quick = {each.labels["le"]: each.value for each in samples if "answer_latency_seconds_b" in each.name}
        return quick, sum(each.value for each in samples if each.name == "dualpace_rebalances_total")

    with prefixes(20_000, 200) as both:
        for prefix in both:
            prefix.warm()
        serve(both, 3)
        before = list(map(counts, both))
        shares, scrapes_s = serve(both, 30, edit)
        p99s = []
        for (old, rebalances), (new, rebalances_now) in zip(before, map(counts, both), strict=True):
            assert rebalances_now == rebalances
            p99s.append(next(le for le in new if new[le] - old[le] >= 0.99 * (new["+Inf"] - old["+Inf"])))
    figures = (
        f"{shares[0]:.0%} of a core, and a p99 under {p99s[0]} s; with 200, {shares[1]:.0%} and {p99s[1]} s. "
        f"The longest scrape, which with 200 is {scrapes_s[1]:.2f} s:"
    )
    report(
        "20,000 live campaigns, ten of them edited each second", figures, scrapes_s[0], " s", at_most=SCRAPE_S
    )


def through():
    """Five waves of 60,000 campaigns serve and end beside 1,000 that stay."""
    with prefixes(1000, 1000, shards=1) as both:
        aged = both[0]
        for prefix in both:
            prefix.warm("--rule", "greedy")  # Other rules would wait for a plan at each step of these days.
        for wave in range(5):
            flight = {"start": aged.clock_ms, "end": aged.clock_ms + HOUR}
            for part in range(6):
                aged.store(campaigns := [campaign(f"{wave}-{part}-{n}", **flight) for n in range(10_000)])
                aged.publish(200, bidders=campaigns)
                aged.wait_for_answers()
            aged.clock_ms += 3 * DAY
            aged.publish_until_retired(gap_ms=10_000)
            print(f"Wave {wave + 1} has retired", flush=True)
        table = aged.catalogue.table
        eventually(lambda: len(read_snapshot(aged.cluster, aged.topics).table) == len(table), step=2)
        spend = sum(json.loads(value)["cost_micros"] for _, value in aged.records(aged.topics.allocations))
        eventually(lambda: aged.workers[-1].metric("dualpace_ledger_spend_micros") == spend, step=2)
        assert aged.workers[-1].metric("dualpace_campaigns", state="ended") == 300_000
        print(f"300,000 campaigns have passed through one prefix, whose total of {spend:,} micros is exact")
        for work, cost in {
            "A scrape": Prefix.cpu_of_a_scrape,
            "`campaigns pause`": lambda prefix: prefix.cpu_of_a_command("campaigns", "pause", "live-1"),
            "`status`": lambda prefix: prefix.cpu_of_a_command("status"),
            "A worker's start": Prefix.cpu_of_a_start,
        }.items():
            ours, plain = map(cost, both)
            print(
                f"{work}\n    {ours:.3f} s of CPU; {plain:.3f} s with only the live ones: {ours / plain:.2f}x"
            )


def applies():
    with prefixes(1000, 1000) as both:
        for number in range(199):
            both[0].store([replace(each, budget_micros=10**7 + number + 1) for each in both[0].live])
        for work in ("first", "second"):
            ours, plain = map(Prefix.cpu_of_a_start, both)
            eventually(lambda: read_snapshot(both[0].cluster, both[0].topics), step=1)
            figures = f"{ours:.2f} s of CPU; {plain:.2f} s after one: {ours / plain:.2f}x"
            print(f"A worker's {work} start after 200 applies of 1,000 rows\n    {figures}")


def year(days=365, daily=275):
    """Each day's campaigns fly for that day, and get 1,200 impressions in its first 200 minutes."""
    flights = [{"start": START + day * DAY, "end": START + (day + 1) * DAY} for day in range(days)]
    books = [[campaign(f"{day}-{n}", 4000, **flights[day]) for n in range(daily)] for day in range(days)]
    rng, process, marks = Random(1), psutil.Process(), {}

    def batches():
        for day, book in enumerate(books):
            times = (START + day * DAY + j * 10_000 for j in range(1200))
            yield decoded(
                decode_json, [impression(at, f"u{at}", **bids_among(book, rng)) for at in times], 1200 * day
            )

    def mark(shard, decided):
        if (day := (decided.batch.impressions["time_ms"][0] - START) // DAY) not in marks:
            # The machine's speed changes over minutes, so each day also times a fixed piece of work.
            fixed_s = seconds_of(sum, (n * n for n in range(400_000)), clock=time.process_time)
            marks[day] = cpu_seconds([process]), fixed_s, process.memory_info().rss / 1e6

    replay = Replay([each for book in books for each in book], on_decided=mark)
    gc.collect()
    totals = replay.run(batches())
    assert totals.impressions == 1200 * days and totals.spend_micros > 0
    second, last = (np.array([marks[day] for day in range(first, first + 31)]) for first in (30, days - 31))
    early_ms, late_ms = (1000 * np.diff(month[:, 0]).mean() for month in (second, last))
    (_, early_fixed_s, early_mb), (_, late_fixed_s, late_mb) = (
        month.mean(axis=0) for month in (second, last)
    )
    work, slowing = f"A year of {daily} campaigns a day in `replay`", late_fixed_s / early_fixed_s
    figures = f"{late_ms:.0f} ms of CPU a day in the last month; {early_ms:.0f} ms in the second"
    figures += f". Fixed work took {slowing:.2f} times as long, and the ratio allows for that."
    report(f"{work}: time", figures, late_ms / early_ms / slowing, at_most=1.1)
    report(f"{work}: memory", f"{late_mb:.0f} MB; {early_mb:.0f} MB", late_mb / early_mb, at_most=1.1)


PARTS = {part.__name__: part for part in (ended, many, through, applies, year)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.years", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(PARTS)}")
    if unknown := set(names := parser.parse_args().parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for name in names or PARTS:
        PARTS[name]()
