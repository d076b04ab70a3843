"""Private. What is stored under one prefix, as commands and workers create, read and change it."""
