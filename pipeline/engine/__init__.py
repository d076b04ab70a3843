"""Private. Campaigns, the ledger, the rules and the shard: a state machine with no I/O and no clock."""
