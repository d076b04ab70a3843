"""A script that runs a command in its own place, and makes sure that the command dies with its owner.

    python tether.py OWNER_PID PROGRAM ARGUMENT...

Standard input must be a pipe that the owner holds open and never writes to.
This is a program of its own because Python between fork and exec can deadlock an owner with threads.
"""

import ctypes
import os
import select
import signal
import sys

PR_SET_PDEATHSIG = 1


def kill_with_parent_thread() -> bool:
    """Ask the kernel for SIGKILL when the thread that spawned us ends. False where there is no such call."""
    return sys.platform == "linux" and ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0) == 0


def fork_watcher() -> None:
    """Leave a child that kills this process once the owner has gone, and that ends when this process does."""
    command = os.getpid()
    if os.fork():
        return
    while os.getppid() == command:
        if select.select([sys.stdin], [], [], 0.2)[0]:
            os.kill(command, signal.SIGKILL)
            break
    os._exit(0)


def become(owner: int, command: list[str]) -> None:
    # Ctrl-C reaches the whole process group, but the owner must stop Kafka's clients before Kafka.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if not kill_with_parent_thread():
        fork_watcher()
    if os.getppid() == owner:  # It may have died before the tie was made.
        os.execv(command[0], command)


if __name__ == "__main__":
    become(int(sys.argv[1]), sys.argv[2:])
