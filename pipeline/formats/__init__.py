"""Private. The records and files that users write and read."""
