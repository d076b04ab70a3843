"""Draining a backlog of Schema Registry records, beside the same impressions as plain JSON."""

import json

from pipeline.formats.json.writing import encode_json
from tests.benchmarks.reporting import medians
from tests.benchmarks.rig import Rig, first, market
from tests.registry import KINDS, LocalRegistry, framed

_COUNT = 200_000


def registry_backlog(broker, folder):
    generator = market(campaigns=100, bids=10)
    plain = [value for batch in first(generator, _COUNT) for value in encode_json(batch)]

    def written_as(kind):
        write = registry.serialiser(kind)
        if kind != "json-schema":
            return [write(json.loads(value)) for value in plain]
        # The serialiser's own check of each record would take minutes, and the bytes are the same JSON.
        frame = write(json.loads(plain[0]))[: len(framed(0))]
        return [frame + value for value in plain]

    def rate(values, *flags):
        with Rig(broker, folder, generator) as rig:
            for start in range(0, _COUNT, 50_000):
                rig.send(values[start : start + 50_000])
            worker = rig.start(*flags)
            drained = rig.drain_rate(rig.topics.allocations, _COUNT)
            assert worker.metric("dualpace_rejects_total") == 0 and worker.stop() == 0
            return drained

    with LocalRegistry() as registry:
        inputs = {"plain JSON, with a registry set": plain} | {kind: written_as(kind) for kind in KINDS}
        flags = "--schema-registry", registry.url
        baseline, *rates = medians(lambda: [rate(plain), *(rate(each, *flags) for each in inputs.values())])
    print(f"Drain Schema Registry records, 10 bids an impression\n    plain JSON: {baseline:,.0f} a second")
    for name, each in zip(inputs, rates, strict=True):
        print(f"    {name}: {each:,.0f} a second, {each / baseline:.2f}x", flush=True)
