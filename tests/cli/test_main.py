import os
import socket
import subprocess
import sys

import click
import pytest
from aiokafka.errors import KafkaConnectionError
from click.testing import CliRunner
from confluent_kafka import KafkaError, KafkaException

from pipeline import __version__
from pipeline.cli import main
from pipeline.cli.kafka_options import kafka_options
from pipeline.errors import DualpaceError
from pipeline.prefix.topics import ensure_topics
from tests.commands import run, running


def leaves(group, path=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from leaves(command, (*path, name))
        else:
            yield (*path, name), command


@pytest.fixture
def invoke(monkeypatch):
    """Run a function as if it were one more of dualpace's commands."""

    def invoke(function, *arguments, env=None):
        module = type(sys)("pipeline.cli.trial")
        module.trial = click.command("trial")(function)
        monkeypatch.setitem(sys.modules, module.__name__, module)
        monkeypatch.setattr(main, "COMMANDS", ["trial"])
        return CliRunner().invoke(main.dualpace, ["trial", *arguments], env=env, catch_exceptions=False)

    return invoke


def test_version():
    assert run("--version").stdout == f"dualpace {__version__}\n"


def test_help_imports_nothing_heavy():
    result = run("-h", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {
        "numpy",
        "numba",
        "pyarrow",
        "faust",
        "confluent_kafka",
        "aiokafka",
        "rich",
        "pulp",
    }


def test_every_commands_help_shows_an_example_and_each_options_variable():
    for path, command in leaves(main.dualpace):
        shown = CliRunner().invoke(main.dualpace, [*path, "--help"]).output
        assert f"dualpace {' '.join(path)}" in shown.partition("Example")[2], path
        for option in command.params:
            if isinstance(option, click.Option) and not option.hidden:
                assert option.envvar.startswith("DUALPACE_")
                assert option.envvar in shown


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (DualpaceError("row 3 is wrong"), 1, "Error: row 3 is wrong"),
        (FileNotFoundError(2, "No such file", "a.csv"), 1, "Error: a.csv: No such file"),
        (KafkaException(KafkaError(KafkaError._TIMED_OUT, "too slow")), 1, "Error: Kafka: too slow"),
        (KafkaConnectionError("lost"), 1, "Error: Kafka: KafkaConnectionError: lost"),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_failure_is_one_line_and_a_status(invoke, error, status, message):
    def fail():
        raise error

    result = invoke(fail)
    assert (result.exit_code, result.stderr) == (status, message + "\n")


def test_closed_pipe_is_one_line_and_a_status(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with running(
        "broker", "--port", 0, "--data-dir", tmp_path, stdout=writer, stderr=subprocess.PIPE
    ) as process:
        os.close(writer)
        assert process.stderr.read() == "Stopped: the output was closed.\n"
        assert process.wait() == 141


def test_kafka_options_come_from_flags_then_variables_and_the_password_from_a_file(invoke, tmp_path):
    (tmp_path / "password").write_text("from the file\n")
    seen = []
    env = {
        "DUALPACE_BROKER": "localhost:1",
        "DUALPACE_PREFIX": "overridden",
        "DUALPACE_SHARDS": "8",
        "DUALPACE_SECURITY_PROTOCOL": "sasl_plaintext",
        "DUALPACE_SASL_USERNAME": "ann",
        "DUALPACE_SASL_PASSWORD": "from the variable",
    }
    for flags in (["--prefix", "ads"], ["--sasl-password-file", str(tmp_path / "password")]):
        invoke(kafka_options(lambda cluster: seen.append(cluster)), *flags, env=env)
    assert (seen[0].servers, seen[0].prefix, seen[0].shards, seen[0].partitions) == (
        "localhost:1",
        "ads",
        8,
        None,
    )
    assert [cluster.security.password for cluster in seen] == ["from the variable", "from the file"]


def test_no_broker_names_the_address_and_the_remedy(invoke, monkeypatch, capfd):
    monkeypatch.setattr("pipeline.kafka.admin.CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        result = invoke(kafka_options(lambda cluster: ensure_topics(cluster)), "--broker", address)
    assert result.exit_code == 1
    assert address in result.stderr
    assert "`dualpace broker`" in result.stderr
    assert capfd.readouterr().err == ""
