"""Groups of options that several commands share. A command gets each group as one argument."""

import functools
from collections.abc import Callable
from typing import Any

Command = Callable[..., Any]


def option_group(argument: str) -> Callable[[Command], Callable[[Command], Command]]:
    """Turn a function that has click options into a decorator that adds those options to a command.

    The function is called with the options' values, and the command gets its result as `argument`.
    """
    return lambda build: functools.partial(_add_group, argument, build)


def _add_group(argument: str, build: Any, command: Command) -> Command:
    @functools.wraps(command)
    def run(**values: Any) -> Any:
        own = {option.name: values.pop(option.name) for option in build.__click_params__}
        return command(**values, **{argument: build(**own)})

    # This attribute is where click's decorators collect a function's options.
    vars(run)["__click_params__"] = [*getattr(command, "__click_params__", ()), *build.__click_params__]
    return run
