"""Every method by name."""

import dataclasses
import runpy
from functools import cache
from pathlib import Path

from rdcmh_jax.errors import RdcmhError, not_found, suggest
from rdcmh_jax.methods import (
    cca_itq,
    cdq,
    chn,
    cmssh,
    dchmt,
    dcmh,
    djsrh,
    dsph,
    kernel_ridge,
    mith,
    rdcmh,
    rdcmh_decoder,
    scm_orth,
    scm_seq,
    seph,
    ucch,
)
from rdcmh_jax.methods.method import Method

_NEED_LABELS = (
    cmssh.METHOD,
    scm_seq.METHOD,
    scm_orth.METHOD,
    seph.METHOD,
    dcmh.METHOD,
    chn.METHOD,
    cdq.METHOD,
    kernel_ridge.METHOD,
    dchmt.METHOD,
    dsph.METHOD,
    mith.METHOD,
)
_READ_NO_LABELS = (
    cca_itq.METHOD,
    djsrh.METHOD,
    ucch.METHOD,
)
_RDCMH = (rdcmh.METHOD, rdcmh.TWO_BIN, rdcmh_decoder.METHOD, rdcmh.AS_PRINTED)
METHODS: dict[str, Method] = {method.name: method for method in (*_RDCMH, *_NEED_LABELS, *_READ_NO_LABELS)}
NEED_LABELS = frozenset(method.name for method in _NEED_LABELS)
READ_NO_LABELS = frozenset(method.name for method in _READ_NO_LABELS)


def find_method(method: str | Method) -> Method:
    """One of ours by name, or the user's own: itself, or as `FILE.py:NAME`."""
    if isinstance(method, Method):
        if METHODS.get(method.name, method) is not method:
            raise RdcmhError(f"'{method.name}' is the name of a built-in method. Give yours another `name`.")
        return method
    if not isinstance(method, str):
        raise RdcmhError(
            f"`method` is a name or a Method, not {method!r:.60}. Wrap a loss in Method.from_loss."
        )
    if method in METHODS:
        return METHODS[method]
    file, _, name = method.rpartition(":")
    if not file.endswith(".py"):
        raise RdcmhError(f"method cannot be '{method}'. {suggest(method, METHODS)} Your own is FILE.py:NAME.")
    if not Path(file).is_file():
        raise RdcmhError(f"method: there is {not_found('file', Path(file))}")
    return _from_file(file, name, Path(file).resolve(), Path(file).stat().st_mtime_ns)


@cache
def _from_file(file: str, name: str, *version: object) -> Method:
    try:
        names = runpy.run_path(file)
    except Exception as error:
        raise RdcmhError(f"{file}: {type(error).__name__}: {error}") from error
    if name not in names:
        offered = [key for key, value in names.items() if isinstance(value, Method)]
        raise RdcmhError(f"{file} defines no '{name}'. {suggest(name, offered) if offered else ''}".strip())
    method = names[name] if isinstance(names[name], Method) else Method.from_loss(names[name])
    # Under this name, a run's config.json finds it again.
    return dataclasses.replace(method, name=f"{file}:{name}")
