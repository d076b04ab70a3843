"""Private. Overrides of the internals of Faust and aiokafka, whose versions are pinned for that reason.

Faust still assigns partitions, runs the agents and recovers the tables. Five things change:

- An event is all that one fetch brought. Faust costs hundreds of microseconds an event, which is too much
  for each record.
- A rebalance stops only the partitions that move. Faust would stop them all, but nothing here needs fencing.
- The consumer runs on the event loop. In a thread, it would compete with the loop for the interpreter.
- Faust commits and acknowledges nothing, because it would commit past failed sends and exceptions. The
  worker says where each partition resumes.
- Tables write through the worker's sender, so that their acknowledgements can be awaited.
"""
