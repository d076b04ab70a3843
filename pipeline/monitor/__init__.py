"""Private. What a worker shows of itself: metrics, probes, its log and the live page."""
