"""The direction of imports."""

import ast

import pytest

from tests.commands import ROOT

# Each layer may import those before it, and itself.
LAYERS = [
    "errors",
    "engine",
    "lp",
    "formats",
    "traffic",
    "planning",
    "storage",
    "offline",
    "kafka",
    "prefix",
    "monitor",
    "streaming",
    "audit",
    "doctor",
    "local",
    "cli",
    "client",
]
KAFKA = {"faust", "mode", "aiokafka", "confluent_kafka", "prometheus_client"}
IO_AND_CLOCKS = {"time", "datetime", "random", "os", "sys", "io", "socket", "logging", "asyncio", "math"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports_of(layer):
    paths = list((ROOT / "pipeline" / layer).rglob("*.py"))
    assert paths
    return {(str(path.relative_to(ROOT)), name) for path in paths for name in imports(path)}


def test_every_package_has_a_place_in_the_order():
    assert {path.parent.name for path in (ROOT / "pipeline").glob("*/__init__.py")} == set(LAYERS[1:])


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_toward_the_engine(layer):
    later = tuple(
        f"pipeline.{other}" for other in (*LAYERS[LAYERS.index(layer) + 1 :], "_api", "_single_decision")
    )
    assert {(path, name) for path, name in imports_of(layer) if name.startswith(later)} == set()


@pytest.mark.parametrize("layer", LAYERS[1 : LAYERS.index("kafka")])
def test_the_layers_below_kafka_know_nothing_of_it(layer):
    banned = KAFKA | IO_AND_CLOCKS if layer == "engine" else KAFKA
    assert {(path, name) for path, name in imports_of(layer) if name.partition(".")[0] in banned} == set()


def test_the_auditor_shares_no_accounting_with_the_engine():
    """It may know the records and their bounds. Only progress.py opens the ledger, which it checks."""
    allowed = {"campaign", "entries", "bounds", "batch"}
    ours = {
        name.split(".")[2]
        for path, name in imports_of("audit")
        if name.startswith(("pipeline.engine", "pipeline.planning")) and not path.endswith("progress.py")
    }
    assert ours == allowed
