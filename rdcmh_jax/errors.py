"""The errors that are shown to a user as a message, with no traceback."""

import difflib
from collections.abc import Iterable


class RdcmhError(Exception):
    """Something the user can mend. The message names the file, row or key, and the way out."""

    exit_status = 2


class TrainingError(RdcmhError):
    """Training collapsed or reached NaN. The message says what to try."""

    exit_status = 3


class Interrupted(KeyboardInterrupt):
    """Training saved a checkpoint and stopped, at Ctrl-C or SIGTERM."""

    def __init__(self, signal_number: int, step: int) -> None:
        super().__init__(f"Saved step {step} and stopped. Run the same command to resume.")
        self.signal_number = signal_number


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or lists them when none is near."""
    known = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."
