"""Private. The agent Admit, which moves users' records to the shards' logs in order of time."""
