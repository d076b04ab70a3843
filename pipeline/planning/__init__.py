"""Private. Plans: each campaign's price and pace, made from traffic and the shards' statements."""
