"""Private. The worker: a Faust app and its agents."""
