"""Lines the variables up, so that every role has the same parts, and works out the split."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdcmh_jax.data.matrices import read_rows, row_chunks, stack_rows
from rdcmh_jax.data.readers.arrays.names import STORED_ORDER, Group
from rdcmh_jax.data.readers.arrays.orientation import items_as_rows
from rdcmh_jax.data.source import Split
from rdcmh_jax.errors import RdcmhError

Block = dict[str, Any]  # one part's arrays, by role


class Aligned(NamedTuple):
    """Holds the arrays of each part, in stored order, and the split that they make."""

    blocks: dict[str, Block]
    split: Split | None = None
    validation: np.ndarray | None = None
    has_training_part: bool = False


def align(groups: Mapping[str, Group], items_in: str, notes: list[str], expected: int = 0) -> Aligned:
    """Lines the variables up. `expected` is the number of items, where a table beside them tells it."""
    groups = _with_shared_parts(groups, notes)
    parts = [part for part in (*STORED_ORDER, "all") if part in next(iter(groups.values()))]
    blocks = {
        part: items_as_rows({role: group[part] for role, group in groups.items()}, items_in, notes, expected)
        for part in parts
    }
    for role, group in groups.items():
        if len({block[role].shape[1:] for block in blocks.values()}) > 1:
            shapes = ", ".join(f"{group[part]} is {group[part].size}" for part in parts)
            raise RdcmhError(f"The parts of the {role} differ in width: {shapes}.")
    has_training_part = "train" in blocks
    if "validation" in blocks and "query" not in blocks:
        blocks["query"] = blocks.pop("validation")
        blocks = {part: blocks[part] for part in STORED_ORDER if part in blocks}
        if len(blocks) > 1:
            notes.append("There is no test part, so the validation part gives the queries.")
    within = {}
    for part in ("train", "validation") if "database" in blocks else ():
        if part in blocks and (found := _find_rows(blocks[part], blocks["database"])) is not None:
            within[part] = found
            del blocks[part]
            kind = "training" if part == "train" else part
            notes.append(f"The {kind} rows are all in the database, so each is counted once.")
    rows, start = {}, 0
    for part, block in blocks.items():
        rows[part] = np.arange(start, start + next(iter(block.values())).shape[0])
        start += len(rows[part])
    if "query" not in rows or not rows.keys() & {"train", "database"}:
        return Aligned(blocks)
    rows |= {part: rows["database"][found] for part, found in within.items()}
    validation = rows.get("validation", np.arange(0))
    database = rows["database"] if "database" in rows else np.union1d(rows["train"], validation)
    split = Split(np.setdiff1d(rows.get("train", database), validation), rows["query"], database)
    return Aligned(blocks, split, rows.get("validation"), has_training_part)


def _with_shared_parts(groups: Mapping[str, Group], notes: list[str]) -> dict[str, Group]:
    """Gives every role the same parts: those of the split, or else one part with all the rows."""
    parts = [part for part in STORED_ORDER if any(part in group for group in groups.values())]
    if parts == ["validation"] and all(len(group) == 1 for group in groups.values()):
        return {role: {"all": next(iter(group.values()))} for role, group in groups.items()}
    lacking = [(role, part) for role, group in groups.items() for part in parts if part not in group]
    if len(parts) > 1 and lacking and all(part == "validation" for _, part in lacking):
        notes.append(f"The validation part is not used, as it has no {lacking[0][0]}.")
        parts, lacking = parts[:-1], []
    if not parts or (lacking and all("all" in group for group in groups.values())):
        parts, lacking = ["all"], []
    if not lacking:
        return {role: {part: group[part] for part in parts} for role, group in groups.items()}
    role, part = lacking[0]
    other = next(group[part] for group in groups.values() if part in group)
    raise RdcmhError(
        f"{other} has no {role} to go with it: there is only {', '.join(map(str, groups[role].values()))}."
    )


def _find_rows(train: Block, database: Block) -> np.ndarray | None:
    """Returns each training row's place in the database, or None unless all of them are in it."""
    roles = [role for role, value in train.items() if value.ndim == 2]
    if not set(roles) - {"labels"}:
        return None
    places: dict[bytes, list[int]] = {}
    for row, key in enumerate(_row_keys([database[role] for role in roles])):
        places.setdefault(key, []).append(row)
    found = []
    for key in _row_keys([train[role] for role in roles]):
        if not places.get(key):
            return None
        found.append(places[key].pop(0))
    return np.sort(found)


def _row_keys(matrices: Sequence[Any]) -> list[bytes]:
    keys = [b""] * matrices[0].shape[0]
    for matrix in matrices:
        matrix = matrix if isinstance(matrix, np.ndarray) else stack_rows([matrix])
        for rows in row_chunks(matrix):
            chunk = read_rows(matrix, rows)
            for row, values in enumerate(chunk, rows.start):
                content = (
                    str(values[0]).encode() if chunk.dtype.kind == "O" else values.astype(float).tobytes()
                )
                keys[row] = hashlib.sha256(keys[row] + content).digest()
    return keys
