"""Runs CBC on a PuLP model. PuLP's own call waits for ever, and leaves files behind when CBC fails."""

import logging
import os
import shutil
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pulp

CBC_PATH: str = pulp.PULP_CBC_CMD.pulp_cbc_path  # PuLP's own copy, which is tried first
MAX_RUN_S = 30.0  # working sets take a second or two at most, so a longer run is stuck
_TRIAL_S = 10.0

_WHAT_IS_LOST = (
    "Prices come from the smooth solve alone, with no exact finish, so they may be a little further from "
    "the best. Budgets and caps still hold."
)
_INSTALL = "Put a working `cbc` on PATH: `brew install cbc` on macOS, or `apt install coinor-cbc` on Debian."

log = logging.getLogger(__name__)


class CbcFailed(Exception):
    """No copy of CBC can be used. As text, this says why, what is lost and what to do."""

    def __init__(self, cause: str, remedy: str) -> None:
        self.problem, self.remedy = f"CBC cannot run ({cause}). {_WHAT_IS_LOST}", remedy
        super().__init__(f"{self.problem} {remedy}")


class _Optimum(NamedTuple):
    values: dict[str, float]
    duals: dict[str, float]
    program: str  # the copy of CBC that found it


def run_cbc(model: pulp.LpProblem, deadline: float) -> tuple[dict[str, float], dict[str, float]] | None:
    """The optimal values of variables and duals of constraints, by name, or None if CBC gave none."""
    try:
        optimum = _solve(model, deadline)
    except CbcFailed as failure:
        _warn_once(str(failure))
        return None
    return None if optimum is None else (optimum.values, optimum.duals)


def working_cbc() -> str:
    """The path of the CBC that solves use, which has just solved a tiny model. Raises CbcFailed if none."""
    model = pulp.LpProblem("trial", pulp.LpMinimize)
    amount = model.add_variable("amount", 0)
    model.addConstraint(amount <= 2, "limit")
    model.setObjective(-amount)
    optimum = _solve(model, time.monotonic() + _TRIAL_S)
    if optimum is None or optimum.values != {"amount": 2}:
        raise CbcFailed(f"it did not solve a trial model within {_TRIAL_S:.0f} s", _INSTALL)
    return os.path.normpath(optimum.program)


def warn_if_cbc_cannot_run() -> None:
    """Say so now, since the first solve that needs CBC may be hours away."""
    try:
        working_cbc()
    except CbcFailed as failure:
        _warn_once(str(failure))


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _solve(model: pulp.LpProblem, deadline: float) -> _Optimum | None:
    """None if time ran out, or if CBC found no optimum."""
    try:
        with tempfile.TemporaryDirectory(prefix="dualpace-lp-") as folder:
            return _solve_in(Path(folder), model, deadline)
    except OSError as error:
        cause = f"its files cannot be written: {error.strerror}"
        raise CbcFailed(cause, "Set TMPDIR to a folder that is writable and has room.") from None


def _solve_in(folder: Path, model: pulp.LpProblem, deadline: float) -> _Optimum | None:
    question, answer = folder / "model.mps", folder / "answer.txt"
    variables, variable_names, row_names, _ = model.writeMPS(str(question), rename=True)
    causes = []
    for name, program in (("PuLP's copy", CBC_PATH), ("`cbc` on PATH", shutil.which("cbc"))):
        if program is None:
            causes.append(f"{name}: there is none")
            continue
        seconds = min(deadline - time.monotonic(), MAX_RUN_S)
        if seconds <= 0:
            return None
        answer.unlink(missing_ok=True)  # The copy that failed may have left half an answer.
        try:
            subprocess.run(
                [program, question, "-dualSimplex", "-printingOptions", "all", "-solution", answer],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=seconds,
                check=True,
            )
            status, values, _, duals, _, outcome = pulp.COIN_CMD(path=program).readsol_MPS(
                answer, model, variables, variable_names, row_names
            )
        except subprocess.TimeoutExpired:
            return None
        except (OSError, subprocess.CalledProcessError, ValueError, IndexError) as error:
            causes.append(f"{name}: {_cause(error, program)}")
            continue
        solved = status == pulp.LpStatusOptimal and outcome == pulp.LpSolutionOptimal
        return _Optimum(values, duals, program) if solved and len(duals) == len(row_names) else None
    raise CbcFailed("; ".join(causes), _INSTALL)


def _cause(error: Exception, program: str) -> str:
    """It names no temporary file, so that the same fault always reads the same and is logged once."""
    if isinstance(error, subprocess.CalledProcessError):
        return f"it ended with status {error.returncode}"
    if isinstance(error, OSError) and error.filename == program:
        return str(error.strerror)
    return "it left no answer that can be read"
