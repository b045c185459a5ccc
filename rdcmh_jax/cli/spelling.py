"""Shows the Python arguments that a message names as the flags that set them."""

import re
from collections.abc import Callable

from rdcmh_jax.config.overrides import flatten
from rdcmh_jax.config.schema import Config

_ARGUMENT = re.compile(r"`([a-z_]+(?:\.[a-z_]+)?)(?:=([^`\s]+))?`")


def as_flags(message: str, flags: Callable[[], frozenset[str]]) -> str:
    """Rewrites the arguments and settings that a message has in backticks as the flags that set them.

    `flags` gives every command's flags, and is called only if the message names an argument.

    >>> message = "Pass `overwrite=True`, `data.split_column='none'` or `train.steps=10`, not `this`."
    >>> as_flags(message, lambda: frozenset({"--overwrite", "--split-column"}))
    'Pass --overwrite, --split-column none or --config.train.steps=10, not `this`.'
    """
    return _ARGUMENT.sub(lambda match: _spell(match, flags()), message)


def _spell(match: re.Match[str], flags: frozenset[str]) -> str:
    name, value = match[1], (match[2] or "").strip("'\"")
    word = "data" if name == "data.paths" else name.removeprefix("data.").replace("_", "-")
    if value == "False" and f"--no-{word}" in flags:
        return f"--no-{word}"
    if f"--{word}" in flags:
        return f"--{word}" if value in ("", "True") else f"--{word} {value}"
    if name in flatten(Config()):
        return f"--config.{name}={value}" if value else f"--config.{name}"
    return match[0]
