"""Private. Past traffic: what is counted and sampled of it, and what it forecasts."""
