"""One KRaft node, both broker and controller: its folder, its JVM and its log."""

import re
import subprocess
from collections.abc import Mapping
from pathlib import Path

from pipeline.errors import DualpaceError
from pipeline.local.java import spawn_java

# Relative to the JVM's working folder: Kafka would split an absolute path at any comma in it.
RECORDS = "records"
PROPERTIES = "server.properties"

# Logged once the broker is unfenced and accepts requests. Unlike a probe, it needs no credentials.
SERVING = "Kafka Server started"
LOG_SERVING = "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info"


class Node:
    def __init__(self, number: int, folder: Path, log: Path) -> None:
        self.number = number
        self.folder = folder
        self.log = log
        self.process: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    @property
    def formatted(self) -> bool:
        return (self.folder / RECORDS / "meta.properties").exists()

    def configure(self, properties: Mapping[str, object]) -> None:
        self.folder.mkdir(exist_ok=True)
        path = self.folder / PROPERTIES
        path.touch(mode=0o600)  # Extra properties may hold passwords.
        path.write_text("".join(f"{name}={_escaped(value)}\n" for name, value in properties.items()))

    def begin_format(self, cluster_id: str) -> None:
        tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", "--config", PROPERTIES]
        self._spawn(["-XX:TieredStopAtLevel=1", *tool])

    def has_formatted(self) -> bool:
        if self.running:
            return False
        if not self.formatted:
            raise self.failure("could not format its storage")
        return True

    def begin_serving(self) -> None:
        self._spawn([LOG_SERVING, "kafka.Kafka", PROPERTIES])

    def is_serving(self) -> bool:
        if not self.running:
            raise self.failure("did not start")
        return SERVING in self._output()

    def failure(self, what: str) -> DualpaceError:
        output = self._output()
        lines = re.findall(r"^(?!\s).*(?:Exception|Error)\b.*", output, re.MULTILINE) or output.splitlines()
        cause = lines[-1].removeprefix("Caused by: ")[:300] if lines else "it logged nothing"
        # Scripts wait for the word "ready" from `dualpace broker`, so a failure must not contain it.
        cause = cause.replace("already ", "")
        return DualpaceError(f"local Kafka {what}: {cause} (its log is {self.log})")

    def _spawn(self, arguments: list[str]) -> None:
        self._log_start = self.log.stat().st_size if self.log.exists() else 0
        self.process = spawn_java(arguments, self.folder, self.log)

    def _output(self) -> str:
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")


def _escaped(value: object) -> str:
    """A value as Java reads it from a properties file, which is not UTF-8."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return re.sub(r"[^ -~]|\\", lambda found: "\\u" + _utf16(found[0]), text)


def _utf16(character: str) -> str:
    return character.encode("utf-16-be").hex(" ", 2).replace(" ", "\\u")
