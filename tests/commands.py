"""The `dualpace` command, run in a process of its own as a user runs it."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
COMMAND = (sys.executable, "-m", "pipeline")
FORMAT_1_COMMIT = "6060793"


def first_release_in(folder):
    """Unpack it from git's history, and return the options that make a command run it."""
    command = ["git", "archive", FORMAT_1_COMMIT, "pipeline"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return {"cwd": folder, "env": {"PYTHONPATH": str(folder)}}


def environment(cluster=None, extra=None):
    """Ours, less any dualpace settings, plus the variables that lead a command to `cluster`."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("DUALPACE_")}
    variables["PYTHONPATH"] = str(ROOT)
    if cluster:
        security = cluster.security
        settings = {
            "BROKER": cluster.servers,
            "PREFIX": cluster.prefix,
            "SHARDS": cluster.shards,
            "PARTITIONS": cluster.partitions,
            "REPLICATION": cluster.replication,
            "SECURITY_PROTOCOL": security.protocol,
            "TLS_CA_FILE": security.ca_file,
            "TLS_CERT_FILE": security.cert_file,
            "TLS_KEY_FILE": security.key_file,
            "SASL_MECHANISM": security.mechanism,
            "SASL_USERNAME": security.username,
            "SASL_PASSWORD": security.password,
        }
        variables |= {f"DUALPACE_{name}": str(value) for name, value in settings.items() if value is not None}
    return variables | (extra or {})


def run(*arguments, cluster=None, env=None, timeout=120, **options):
    """Run to the end. Whatever the exit status, a traceback fails the test."""
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=environment(cluster, env),
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


@contextmanager
def running(*arguments, cluster=None, env=None, **options):
    """Start in the background, with both outputs on one pipe unless told otherwise. Killed on leaving."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
    command = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, env=environment(cluster, env), **options) as process:
        try:
            yield process
        finally:
            process.kill()
