"""Every subcommand by name. Each module has `add_arguments` and `run`, and its docstring is its help."""

import argparse
from functools import cache
from types import ModuleType

from rdcmh_jax.cli import (
    duplicates,
    encode,
    export,
    index,
    inspect,
    recall,
    remove,
    reproduce,
    search,
    serve,
    train,
    tune,
)
from rdcmh_jax.cli import eval as evaluate
from rdcmh_jax.cli.spelling import as_flags

COMMANDS: dict[str, ModuleType] = {
    "train": train,
    "eval": evaluate,
    "inspect": inspect,
    "index": index,
    "search": search,
    "recall": recall,
    "serve": serve,
    "duplicates": duplicates,
    "export": export,
    "encode": encode,
    "remove": remove,
    "reproduce": reproduce,
    "tune": tune,
}


def spell(message: str) -> str:
    """Shows the arguments that a message names as flags. Each command gets it as `args.spell`."""
    return as_flags(message, _all_flags)


@cache
def _all_flags() -> frozenset[str]:
    flags: set[str] = set()
    for module in COMMANDS.values():
        parser = argparse.ArgumentParser()
        module.add_arguments(parser)
        flags |= set(parser._option_string_actions)
    return frozenset(flags)
