"""Joins several tables into one."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from rdcmh_jax.data.readers.tables.columns import SPLIT_NAMES
from rdcmh_jax.data.readers.tables.split_column import part_of_file
from rdcmh_jax.data.readers.tables.table import Table, fold_name, quoted
from rdcmh_jax.errors import RdcmhError


def stack(tables: Sequence[Table]) -> Table:
    """Joins tables of the same columns. Names such as train.csv and test/metadata.jsonl give the split."""
    if len(tables) == 1:
        return tables[0]
    first = max(tables, key=lambda table: len(table.columns))
    whole = Table(
        tables[0].path, {name: [] for name in first.columns}, [], defaultdict(list), defaultdict(list)
    )
    whole.roles, whole.class_names = first.roles, first.class_names
    parts = [part_of_file(table.path) for table in tables]
    names_give_split = all(parts) and not first.named(SPLIT_NAMES)
    in_one_folder = len({table.path.parent for table in tables}) == 1
    for table in tables:
        file = table.path.name if in_one_folder else f"{table.path.absolute().parent.name}/{table.path.name}"
        own = _own_names(table, first, may_lack=all(parts) or table.path.name == first.path.name)
        for name, cells in whole.columns.items():
            cells += table.columns[own[name]] if name in own else [""] * len(table)
        if lacking := [name for name in first.columns if name not in own]:
            whole.notes.append(f"{file} lacks {quoted(lacking)}, read as empty.")
        for name, pictures in table.embedded.items():
            whole.embedded[name] += pictures
        for reason, places in table.skipped.items():
            whole.skipped[reason] += [f"{place} of {file}" for place in places]
        whole.places += [f"{place} of {file}" for place in table.places]
        whole.origins += [table.path] * len(table)
        whole.ids += table.ids
        whole.notes += [note for note in table.notes if note not in whole.notes]
        whole.warnings += table.warnings
        whole.damage += table.damage
        whole.ends_mid_line |= table.ends_mid_line
    whole.features = {
        name: [piece for each in tables for piece in each.features[name]] for name in first.features
    }
    if names_give_split:
        whole.columns["split"] = [
            part for table, part in zip(tables, parts, strict=True) for _ in table.places
        ]
        whole.notes.append("The column 'split' is made from the names of the files or their folders.")
    elif any(parts) and not first.named(SPLIT_NAMES):
        whole.notes.append(
            f"The name of {tables[parts.index('')].path.name} gives no part, so a split is drawn."
        )
    return whole


def _own_names(table: Table, first: Table, *, may_lack: bool) -> dict[str, str]:
    """Returns what `table` calls each column of `first`. A part may lack some, as test rows lack labels."""
    folded = {fold_name(name): name for name in table.columns}
    own = {name: name if name in table.columns else folded.get(fold_name(name), "") for name in first.columns}
    own = {name: each for name, each in own.items() if each}
    is_like = len(own) == len(table.columns) and (may_lack or len(own) == len(first.columns))
    if not is_like or _shape(table) != _shape(first):
        raise RdcmhError(
            f"{table.path} and {first.path} have different columns. Give `data.paths` one of them, or join "
            "them in one table."
        )
    return own


def _shape(table: Table) -> Any:
    return set(table.embedded), set(table.features), bool(table.ids)
