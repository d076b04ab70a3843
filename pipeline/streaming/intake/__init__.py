"""Private. From users' topics to the shards' logs, in order and with nothing lost."""
