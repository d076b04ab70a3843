"""Private. The checks of `dualpace doctor`. None creates a topic, joins a group or writes a record."""
