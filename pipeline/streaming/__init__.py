"""Private. The worker: a Faust app and its three agents."""
