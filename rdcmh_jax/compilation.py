"""JAX's compilation cache, which spares a second run most of its start-up."""

import os

from rdcmh_jax.files import cache_dir


def enable_compilation_cache() -> None:
    """Call before importing JAX. The user's own JAX settings win."""
    folder = cache_dir("compilation")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
