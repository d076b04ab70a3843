"""The one exception that reaches users as a message rather than a traceback."""


class DualpaceError(Exception):
    """Something that the user can put right. The message names the cause and the place."""
