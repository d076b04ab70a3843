"""A script that makes a temporary folder, prints its path, and clears up when its standard input closes.

It must lead a process group of its own. Clearing up ends every process in that group, itself last.
"""

import os
import shutil
import signal
import sys
import tempfile
import time

_ATTEMPTS = 50


def keep_folder() -> None:
    # The group is ended with SIGUSR1, which the janitor ignores. SIGKILL would end it before it tidied up.
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    folder = tempfile.mkdtemp(prefix="dualpace-demo-")
    try:
        os.write(sys.stdout.fileno(), os.fsencode(folder))
        os.close(sys.stdout.fileno())
        sys.stdin.buffer.read()
    finally:
        os.killpg(os.getpid(), signal.SIGUSR1)
        for _ in range(_ATTEMPTS):  # A process may still write there as it dies.
            shutil.rmtree(folder, ignore_errors=True)
            time.sleep(0.05)
            if not os.path.exists(folder):
                break
        os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    keep_folder()
