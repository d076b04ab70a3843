"""The image's last step: compile the kernels into the cache, and fail the build if CBC does not run."""

import subprocess

from pipeline.lp.cbc import CBC_PATH
from pipeline.planning.planner import PlannerSettings
from pipeline.streaming.warming import warm_engine, warm_planner

subprocess.run([CBC_PATH, "-quit"], stdin=subprocess.DEVNULL, check=True)
warm_engine()
warm_planner(PlannerSettings())
