"""What every Numba loop over codes needs: compilation that is cached on disk, and a count of set bits."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic


class _ForgivingCache(FunctionCache):
    """Compiles again when a cached file is damaged, and goes on when the cache cannot be written."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise nearly anything.
            with suppress(OSError):
                self.flush()  # Saving reads the index too, so it must be mended first.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any], *, sums_in_any_order: bool = False) -> Callable[..., Any]:
    """Compiles a function at its first call. It releases the GIL, so that plain threads can run it.

    A sum of floats is vectorised only if it may be taken in any order.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    if sums_in_any_order:
        options["fastmath"] = {"reassoc"}
    loop = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # a read-only install with no writable cache folder
        loop._cache = _ForgivingCache(function)  # what `cache=True` does with Numba's own class
    return loop


def _emit_popcount(_context: Any, word: Any) -> Any:
    return word(word), lambda _context, builder, _signature, args: builder.ctpop(args[0])


popcount: Any = intrinsic(_emit_popcount)
