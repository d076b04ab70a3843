"""Private. Checking the promises from the topics alone, with none of the engine's accounting."""
