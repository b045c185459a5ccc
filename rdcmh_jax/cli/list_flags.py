"""Flags that take several values, repeated or with commas between them."""

import argparse

from rdcmh_jax.errors import RdcmhError


def add_list_flag(parser: argparse.ArgumentParser, flag: str, text: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar="A,B", help=text)


def listed(values: list[str]) -> list[str]:
    return [item.strip() for value in values for item in value.split(",") if item.strip()]


def assignments(flag: str, values: list[str], example: str) -> dict[str, str]:
    """Returns the KEY=VALUE pairs of a flag that may be repeated, or may list several with commas."""
    pairs: dict[str, str] = {}
    for item in (item for value in values for item in value.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not key or not equals:
            raise RdcmhError(f"{flag} takes pairs with an equals sign, such as {example}, and not '{item}'.")
        if pairs.setdefault(key, value) != value:
            raise RdcmhError(f"{flag} gives '{key}' twice. Keep one.")
    return pairs
