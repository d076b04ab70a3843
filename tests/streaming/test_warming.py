import subprocess
import sys

# In a process of its own, as other tests load kernels too.
COLD_KERNELS = """
import importlib, pkgutil
from numba.core.dispatcher import Dispatcher
import pipeline.planning
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from pipeline.planning.planner import PlannerSettings
from pipeline.streaming.warming import warm_planner

def loaded():
    names = (each.name for each in pkgutil.iter_modules(pipeline.planning.__path__, "pipeline.planning."))
    found = (item for name in names for item in vars(importlib.import_module(name)).items())
    return {name: len(each.signatures) for name, each in found if isinstance(each, Dispatcher)}

warm_planner(PlannerSettings())
warm = loaded()
generator = Generator(Shape(campaigns=8, bids=4, impressions=600, churn=True, parents=2, goal_share=0.2))
replay = Replay(generator.campaigns())
replay.seed([*generator.batches(-2), *generator.batches(-1)])
assert replay.run(generator.batches()).plans
print([name for name, count in loaded().items() if count != warm[name]])
"""


def test_planning_with_days_of_history_needs_no_kernel_that_warming_left_cold():
    done = subprocess.run([sys.executable, "-c", COLD_KERNELS], capture_output=True, text=True, check=True)
    assert done.stdout == "[]\n"
