"""Private. The Faust app, its agents, topics and metrics."""
