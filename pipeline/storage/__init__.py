"""Private. dualpace's own records as bytes: log entries, checkpoints and reports, in every format."""
