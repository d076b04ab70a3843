"""Private. Impressions and outcomes as JSON."""
