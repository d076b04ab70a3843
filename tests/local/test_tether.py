import subprocess
import sys

import pytest

from tests.commands import ROOT

COMMAND = """
import os, sys
from pipeline.local import tether
if sys.argv[1] == "watcher":
    tether.kill_with_parent_thread = lambda: False
tether.become(os.getppid(), ["/bin/sh", "-c", "echo started; exec sleep 60"])
"""
OWNER = """
import subprocess, sys
subprocess.Popen([sys.executable, "-c", *sys.argv[1:]], stdin=subprocess.PIPE).wait()
"""


@pytest.mark.parametrize("means", ["kernel", "watcher"])
def test_command_ends_when_its_owner_is_killed(means):
    with subprocess.Popen(
        [sys.executable, "-c", OWNER, COMMAND, means], stdout=subprocess.PIPE, cwd=ROOT
    ) as owner:
        assert owner.stdout.readline() == b"started\n"
        owner.kill()
        # The pipe closes only when the command and any watcher have both gone.
        assert owner.communicate(timeout=20)[0] == b""
