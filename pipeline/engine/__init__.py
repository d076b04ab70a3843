"""Private. Deciding impressions within every limit: the shard, a state machine with no I/O and no clock."""
