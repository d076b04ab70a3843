"""Installing as a user does, outside the checkout. It needs the network, so `make test` leaves it out.

    python -m tests.packaging [--wheel-python PATH] [--git-python PATH]

Both installs are of the last commit, and both compile their own kernels.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from pipeline.kafka.cluster import Cluster
from pipeline.local.broker import LocalBroker
from tests.commands import ROOT
from tests.live import FLIGHT, Deployment, Worker
from tests.scenario import START, impression

LOCAL_EXTRA = "dualpace[local]"


class Environment:
    """A new virtual environment, whose programs cannot see the checkout or our settings."""

    def __init__(self, python, folder):
        print(f"\nA new environment: {folder.name}", flush=True)
        subprocess.run([python, "-m", "venv", folder / "venv"], check=True)
        self.folder, self._programs = folder, folder / "venv/bin"
        self._variables = {
            name: value for name, value in os.environ.items() if not name.startswith(("DUALPACE_", "PYTHON"))
        }
        print(self.run("python", "--version"), end="")

    def start(self, program, *arguments, output=subprocess.PIPE):
        print("$", program, *arguments, flush=True)
        return subprocess.Popen(
            [self._programs / program, *arguments],
            cwd=self.folder,
            env=self._variables,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, *command, status=0):
        with self.start(*command) as process:
            try:
                output, _ = process.communicate(timeout=1200)
            finally:
                process.kill()
        assert process.returncode == status, output
        return output


def build_wheel(environment):
    environment.run("pip", "wheel", "--no-deps", f"git+{ROOT.resolve().as_uri()}")
    [wheel] = environment.folder.glob("dualpace-*.whl")
    return wheel


def check_local_commands_say_what_to_install(environment):
    for command in ("broker", "demo"):
        output = environment.run("dualpace", command, status=1)
        print(output, end="")
        assert f'pip install "{LOCAL_EXTRA}"' in output
        assert "Traceback" not in output


def check_worker_answers_and_serves_its_page(environment):
    log = environment.folder / "worker.log"
    with (
        LocalBroker(environment.folder / "kafka", 0) as kafka,
        Deployment(Cluster(kafka.address), environment.folder) as deployment,
        log.open("w") as output,
    ):
        deployment.apply(f"id,budget,start,end,pacing\nshoes,5,{FLIGHT},asap\n")
        flags = f"--broker={kafka.address}", "--metrics-port=0"
        with environment.start("dualpace", "worker", *flags, output=output) as process:
            try:
                worker = Worker(process, log).ready()
                deployment.send([impression(START + 1000, "u", "first", shoes=(900, 900))])
                assert deployment.answers(1)["first"]["campaign"] == "shoes"
                assert worker.get("/")[0] == 200
                assert worker.stop() == 0, worker.log
            finally:
                process.kill()


def check_demo(environment):
    output = environment.run("dualpace", "demo")
    print(output, end="")
    assert "80,000 of 80,000 impressions" in output
    assert re.search(r"^Revenue .* against greedy's .* \(\+", output, re.MULTILINE)
    assert "Overspend  0 micros" in output


def check_wheel(environment):
    environment.run("pip", "install", build_wheel(environment))
    check_local_commands_say_what_to_install(environment)
    check_worker_answers_and_serves_its_page(environment)
    environment.run("pip", "install", LOCAL_EXTRA)  # Just as the message says.
    check_demo(environment)


def check_git_url(environment):
    environment.run("pip", "install", f"{LOCAL_EXTRA} @ git+{ROOT.resolve().as_uri()}")
    check_demo(environment)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.packaging", description=__doc__.splitlines()[0])
    for flag in ("--wheel-python", "--git-python"):
        parser.add_argument(flag, default=sys.executable, metavar="PATH", help="this Python unless given")
    options = parser.parse_args()
    for check, python in (check_git_url, options.git_python), (check_wheel, options.wheel_python):
        with tempfile.TemporaryDirectory(prefix="dualpace-packaging-") as folder:
            check(Environment(python, Path(folder)))
    print("\nThe git URL and the wheel both install and run.")


if __name__ == "__main__":
    main()
