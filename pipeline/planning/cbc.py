"""Runs CBC on a PuLP model. PuLP's own call waits for ever, and leaves files behind when CBC fails."""

import logging
import subprocess
import tempfile
import time
from pathlib import Path

import pulp

CBC_PATH: str = pulp.PULP_CBC_CMD.pulp_cbc_path
MAX_RUN_S = 30.0  # working sets take a second or two at most, so a longer run is stuck

log = logging.getLogger(__name__)


def run_cbc(model: pulp.LpProblem, deadline: float) -> tuple[dict[str, float], dict[str, float]] | None:
    """The optimal values of variables and duals of constraints, by name, or None if CBC gave none."""
    try:
        with tempfile.TemporaryDirectory(prefix="dualpace-lp-") as folder:
            question, answer = Path(folder, "model.mps"), Path(folder, "answer.txt")
            variables, variable_names, row_names, _ = model.writeMPS(str(question), rename=True)
            seconds = min(deadline - time.monotonic(), MAX_RUN_S)
            if seconds <= 0:
                return None
            subprocess.run(
                [CBC_PATH, question, "-dualSimplex", "-printingOptions", "all", "-solution", answer],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=seconds,
                check=True,
            )
            status, values, _, duals, _, outcome = pulp.COIN_CMD(path=CBC_PATH).readsol_MPS(
                answer, model, variables, variable_names, row_names
            )
    except subprocess.TimeoutExpired:
        return None
    except (OSError, subprocess.CalledProcessError, ValueError, IndexError) as error:
        log.warning("CBC failed, so prices come from the smooth solve alone: %s", error)
        return None
    solved = status == pulp.LpStatusOptimal and outcome == pulp.LpSolutionOptimal
    return (values, duals) if solved and len(duals) == len(row_names) else None
