"""Private. The dualpace command."""
