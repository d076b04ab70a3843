"""A script that becomes a command, having first tied the command's life to its owner's.

    python tether.py OWNER_PID PROGRAM ARGUMENT...

It is a program of its own because Python code between fork and exec can deadlock an owner with threads.
"""

import ctypes
import os
import signal
import sys
import time

PR_SET_PDEATHSIG = 1


def kill_with_parent_thread() -> bool:
    """Ask the kernel for SIGKILL when the thread that spawned us ends. False where there is no such call."""
    return sys.platform == "linux" and ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0) == 0


def fork_watcher(owner: int) -> None:
    """Leave a child that kills this process once the owner has gone, and that ends when this process does."""
    command = os.getpid()
    if os.fork():
        return
    while os.getppid() == command:
        try:
            os.kill(owner, 0)
        except OSError:
            os.kill(command, signal.SIGKILL)
        time.sleep(0.2)
    os._exit(0)


def become(owner: int, command: list[str]) -> None:
    # Ctrl-C reaches the whole process group, but the owner must stop Kafka's clients before Kafka.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if not kill_with_parent_thread():
        fork_watcher(owner)
    if os.getppid() == owner:  # It may have died before the tie was made.
        os.execv(command[0], command)


if __name__ == "__main__":
    become(int(sys.argv[1]), sys.argv[2:])
