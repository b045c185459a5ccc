"""Lines the variables up: the same parts for every role, and an item a row."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdcmh_jax.data.matrices import read_rows, row_chunks, stack_rows
from rdcmh_jax.data.readers.arrays.names import STORED_ORDER, Group, Variable
from rdcmh_jax.data.readers.arrays.shards import check_shards_agree
from rdcmh_jax.data.source import Split
from rdcmh_jax.errors import RdcmhError

Block = dict[str, Any]  # one part's arrays, by role


class Aligned(NamedTuple):
    """The blocks of rows by part, in stored order, and the split that they make."""

    blocks: dict[str, Block]
    split: Split | None = None
    validation: np.ndarray | None = None
    has_training_part: bool = False


def align(groups: Mapping[str, Group], items_in: str, notes: list[str]) -> Aligned:
    groups = _with_shared_parts(groups, notes)
    parts = [part for part in (*STORED_ORDER, "all") if part in next(iter(groups.values()))]
    blocks = {
        part: _item_a_row({role: group[part] for role, group in groups.items()}, items_in, notes)
        for part in parts
    }
    for role, group in groups.items():
        if len({block[role].shape[1:] for block in blocks.values()}) > 1:
            shapes = ", ".join(f"{group[part]} is {_shape(group[part])}" for part in parts)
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
    """The same parts for every role: those of the split, or else the whole."""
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


def _item_a_row(variables: Mapping[str, Variable], items_in: str, notes: list[str]) -> Block:
    """The number of items is the size that all the arrays share."""
    shapes = [variable.value.shape for variable in variables.values()]
    sharded = [variable.shards for variable in variables.values() if variable.shards]
    for shards in sharded[1:]:
        check_shards_agree(sharded[0], shards)
    if sharded and not items_in and len({shape[0] for shape in shapes}) == 1:
        items_in = "rows"  # as the shards were joined
    flat = [shape for shape in shapes if len(shape) == 1 or (len(shape) == 2 and 1 in shape)]
    ends = [{max(shape)} if shape in flat and len(shapes) > 1 else {shape[0], shape[-1]} for shape in shapes]
    shared = set.intersection(*ends) or set.intersection(*({shape[0]} for shape in shapes))
    if len(shared) > 1 or items_in:
        matrix = next((shape for shape in shapes if len(shape) == 2), shapes[0])
        is_as_stored = all(shape[0] == matrix[0] for shape in shapes)
        in_columns = items_in == "columns" or (not items_in and len(matrix) == 4 and matrix[2] == 3)
        count = matrix[-1] if in_columns else matrix[0] if items_in or is_as_stored else max(shared)
        shared &= {count}
        if not items_in and len(matrix) == 2 and count < max(matrix):
            notes.append(
                f"Each row is read as an item. If there are {max(matrix):,}, add `data.items_in='columns'`."
            )
    elif not any(shared == {max(end)} for end in ends) and any({shape[0]} != shared for shape in shapes):
        shared = set()  # only a width is shared, by chance
    if not shared:
        sizes = ", ".join(f"{variable} is {_shape(variable)}" for variable in variables.values())
        raise RdcmhError(
            f"The numbers of rows differ: {sizes}. Each needs a row, or a column, for every item."
        )
    count = shared.pop()
    turned = [
        shape[0] != count
        for shape in shapes
        if len(shape) == 2 and shape[0] != shape[1] and shape not in flat
    ]
    turn_squares = items_in == "columns" or (bool(turned) and all(turned))
    block = {}
    for role, variable in variables.items():
        value = variable.value
        if value.ndim == 1:
            value = value[:][:, None]
        elif value.shape[0] != count or (turn_squares and value.shape == (count, count)):
            if variable.shards and items_in != "columns":
                raise RdcmhError(
                    f"{variable} are joined to {_shape(variable)}, but there are {count:,} items. If each "
                    "column of a shard is an item, add `data.items_in='columns'`."
                )
            value = value.T
        block[role] = value
    return block


def _find_rows(train: Block, database: Block) -> np.ndarray | None:
    """Where each training row is in the database, if all are: files often store those rows twice."""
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


def _shape(variable: Variable) -> str:
    return " x ".join(f"{size:,}" for size in variable.value.shape)
