"""Private. Checks the guarantees from the topics alone, with none of the engine's accounting."""
