"""A temporary folder and processes that run in it. Neither outlives us, even if we are killed."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple, Self

from pipeline.errors import DualpaceError


class Job(NamedTuple):
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    def output(self) -> str:
        return self.log.read_text(encoding="utf-8", errors="replace")

    def check(self) -> None:
        """Raise if the process has ended. The error quotes its log, which is deleted with the folder."""
        if (status := self.process.poll()) is not None:
            last_lines = self.output().splitlines()[-3:]
            raise DualpaceError("\n  ".join([f"the {self.name} ended with status {status}", *last_lines]))


class Workplace:
    def __enter__(self) -> Self:
        self._jobs: list[Job] = []
        self._janitor = subprocess.Popen(
            [sys.executable, "-I", "-S", str(Path(__file__).with_name("janitor.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        assert self._janitor.stdout
        if not (path := self._janitor.stdout.read()):
            self.__exit__()
            raise DualpaceError("cannot make a temporary folder. Set TMPDIR to one that can be written to.")
        self.folder = Path(os.fsdecode(path))
        return self

    def __exit__(self, *_: object) -> None:
        self._janitor.communicate()
        for job in self._jobs:
            job.process.wait()

    def start(self, name: str, module: str, *arguments: str) -> Job:
        """Run a module of ours. The user's DUALPACE_ settings are for their own cluster, so it gets none."""
        environment = {key: value for key, value in os.environ.items() if not key.startswith("DUALPACE_")}
        environment |= {"TMPDIR": str(self.folder), "PYTHONPATH": os.pathsep.join(sys.path)}
        log = self.folder / f"{len(self._jobs)}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, *arguments],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=self._janitor.pid,
            )
        self._jobs.append(Job(name, process, log))
        return self._jobs[-1]
