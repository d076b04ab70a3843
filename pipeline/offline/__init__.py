"""Private. The engine over files: replay, comparison and generated traffic."""
