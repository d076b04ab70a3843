"""Private. Records and files, in and out."""
