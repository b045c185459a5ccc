"""An index's items as a PostgreSQL table, with `bit` codes and pgvector's HNSW index on them."""

import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple
from urllib.parse import unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.sql import SQL, Composable, Composed, Identifier, Literal
from psycopg.types.json import Jsonb

from rdcmh_jax.errors import RdcmhError, suggest
from rdcmh_jax.printing import printable
from rdcmh_jax.search.export.files import spell_code
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.database import Database
from rdcmh_jax.search.store.folder import Manifest, read_manifest
from rdcmh_jax.search.store.writing import Written

logger = logging.getLogger(__name__)

MARK = "Exported by rdcmh-jax: "
MAX_NAME_BYTES = 63
CONNECT_SECONDS = 10
MANY_EQUAL_CODES = 40  # what one HNSW scan holds by default
_DETAILS = {"id": "text", "text": "text", "labels": "text[]", "fields": "jsonb"}
_INCOMING = Identifier("pg_temp", "incoming items")


class _Export(NamedTuple):
    """What a table's comment records, by which a later export knows the table for its own."""

    folder: str
    build: str
    bits: int
    modalities: list[str]


def export_to_postgres(
    folder: Path, address: str, table: str, modality: str | None = None, *, overwrite: bool = False
) -> Written:
    """In one transaction. `overwrite` takes over a table that was exported from another index."""
    manifest = read_manifest(folder)
    modalities = _modalities(manifest, modality)
    for name in (*table.split(".", 1), *map(code_column, modalities)):
        if not 0 < len(os.fsencode(name)) <= MAX_NAME_BYTES or not name.isprintable():
            raise RdcmhError(
                f"{name!r} cannot be a name in PostgreSQL, which has 1 to {MAX_NAME_BYTES} bytes."
            )
    export = _Export(str(folder.resolve()), manifest.data, manifest.bits, modalities)
    with closing(Database(folder / manifest.data)) as database, database.reading() as index:
        if not rows.count_items(index):
            raise RdcmhError(f"{folder} holds no items, so no table was changed.")
        with _transaction(address) as cursor:
            extension = _pgvector_schema(cursor)
            target, earlier = _claim(cursor, table, export, overwrite=overwrite)
            new = _shape_table(cursor, target, export, earlier)
            if earlier:
                written = _merge(cursor, target, index, export)
            else:
                written = Written(added=_copy(cursor, target, index, export))
            for column in new:  # after the rows, which is much faster
                parts = {"table": target, "column": column, "extension": extension}
                cursor.execute(
                    _sql("CREATE INDEX ON {table} USING hnsw ({column} {extension}.bit_hamming_ops)", **parts)
                )
                cursor.execute(_sql("CREATE INDEX ON {table} ({column})", **parts))
            comment = Literal(MARK + json.dumps(export._asdict()))
            cursor.execute(_sql("COMMENT ON TABLE {table} IS {comment}", table=target, comment=comment))
            cursor.execute(_sql("ANALYZE {table}", table=target))
            _note_equal_codes(cursor, target, modalities)
    written.total = written.stored
    return written


def code_column(modality: str) -> str:
    return f"{modality}_code"


def _modalities(manifest: Manifest, modality: str | None) -> list[str]:
    if manifest.quantized:
        raise RdcmhError(
            f"{manifest.method} is a quantizer, and Hamming distance does not rank its codes. "
            "Export them to a file with `out`."
        )
    if modality and modality not in manifest.modalities:
        raise RdcmhError(f"The index has no modality {modality!r}. {suggest(modality, manifest.modalities)}")
    return [modality] if modality else list(manifest.modalities)


@contextmanager
def _transaction(address: str) -> Iterator[psycopg.Cursor]:
    """Commits if the block ends well. No message holds the address, which may hold a password."""
    settings = _connection_settings(address)
    try:
        with psycopg.connect(**settings) as connection, connection.cursor() as cursor:
            connection.add_notice_handler(_report_notice)
            yield cursor
    except psycopg.Error as error:
        message = printable(error.diag.message_primary or str(error)).strip().rstrip(".")
        raise RdcmhError(f"PostgreSQL: {message}. No table was changed.") from None


def _connection_settings(address: str) -> dict[str, Any]:
    try:
        settings: dict[str, Any] = conninfo_to_dict(address)
    except (psycopg.Error, UnicodeError):
        settings = {}
    # With a bare @, / or ? in it, a part of the password would be taken for the host, and shown as such.
    typed = re.match(r"postgres(?:ql)?://[^:/?\[]*:(.*)@", address, re.DOTALL)
    is_in_query = typed and re.fullmatch(r"\d*(/[^?]*)?\?\w+=.*", typed[1], re.DOTALL)
    if not settings or (typed and not is_in_query and unquote(typed[1]) != settings.get("password", "")):
        raise RdcmhError(
            "`to` is not an address of the form postgresql://USER@HOST:PORT/DATABASE. Give a password in "
            "PGPASSWORD or ~/.pgpass, or percent-encode it."
        )
    if "PGCONNECT_TIMEOUT" not in os.environ:
        settings.setdefault("connect_timeout", CONNECT_SECONDS)
    return settings | {"client_encoding": "utf8"}


def _report_notice(notice: psycopg.errors.Diagnostic) -> None:
    """Such as that the graph no longer fits in maintenance_work_mem."""
    logger.info("PostgreSQL: %s. %s", notice.message_primary, notice.message_hint or "")


def _pgvector_schema(cursor: psycopg.Cursor) -> Identifier:
    query = """SELECT nspname, extversion FROM pg_extension
        JOIN pg_namespace ON extnamespace = pg_namespace.oid WHERE extname = 'vector'"""
    if not (found := cursor.execute(query).fetchone()):
        try:
            cursor.execute("CREATE EXTENSION vector")
        except (psycopg.ProgrammingError, psycopg.NotSupportedError, psycopg.errors.UndefinedFile) as error:
            raise RdcmhError(
                f"The database lacks pgvector ({error.diag.message_primary}). Install it on the server, and "
                "have an administrator run CREATE EXTENSION vector."
            ) from None
        return _pgvector_schema(cursor)
    if [int(part) for part in re.findall(r"\d+", found[1])] < [0, 7]:
        raise RdcmhError(f"pgvector {found[1]} cannot index bits. Upgrade it to 0.8 or later.")
    return Identifier(found[0])


def _claim(
    cursor: psycopg.Cursor, table: str, export: _Export, *, overwrite: bool
) -> tuple[Identifier, _Export | None]:
    """The table's name, and the export that it holds if it exists."""
    name = Identifier(*table.split(".", 1))
    cursor.execute("SELECT pg_advisory_xact_lock(hashtext(%s))", [MARK + table.rpartition(".")[2]])
    query = """SELECT nspname, relname, obj_description(pg_class.oid, 'pg_class') FROM pg_class
        JOIN pg_namespace ON relnamespace = pg_namespace.oid WHERE pg_class.oid = to_regclass(%s)"""
    if not (found := cursor.execute(query, [name.as_string(cursor)]).fetchone()):
        return name, None
    try:
        earlier = _Export(**json.loads(found[2].partition(MARK)[2]))
    except (AttributeError, ValueError, TypeError):
        raise RdcmhError(
            f"The table {table!r} is not from `rdcmh export`, so it is left alone. Choose another `table`."
        ) from None
    # An index that was moved has the same build, and one that was rebuilt has the same folder.
    if earlier.folder != export.folder and earlier.build != export.build and not overwrite:
        raise RdcmhError(
            f"The table {table!r} holds another index, {printable(earlier.folder)}. "
            "Choose another `table`, or add `overwrite=True`."
        )
    return Identifier(*found[:2]), earlier


def _shape_table(
    cursor: psycopg.Cursor, table: Identifier, export: _Export, earlier: _Export | None
) -> list[Identifier]:
    """Returns the new columns of codes. A table that exists stays, with its grants and the user's columns."""
    if not earlier:
        cursor.execute(
            _sql(
                "CREATE TABLE {table} ({columns}, PRIMARY KEY (id))",
                table=table,
                columns=_definitions(export),
            )
        )
        return [Identifier(code_column(name)) for name in export.modalities]
    kept = set(earlier.modalities) & set(export.modalities) if earlier.bits == export.bits else set()
    old, new = (
        [Identifier(code_column(name)) for name in each.modalities if name not in kept]
        for each in (earlier, export)
    )
    for column in old:
        cursor.execute(_sql("ALTER TABLE {table} DROP COLUMN {column}", table=table, column=column))
    for column in new:
        parts = {"table": table, "column": column, "bits": Literal(export.bits)}
        cursor.execute(_sql("ALTER TABLE {table} ADD COLUMN {column} bit({bits})", **parts))
    return new


def _merge(cursor: psycopg.Cursor, table: Identifier, index: Connection, export: _Export) -> Written:
    """Touches only the rows that differ, so that the HNSW index is not built again."""
    cursor.execute(
        _sql("CREATE TABLE {new} ({columns}) ON COMMIT DROP", new=_INCOMING, columns=_definitions(export))
    )
    total = _copy(cursor, _INCOMING, index, export)
    columns = list(_columns(export))
    parts = {
        "table": table,
        "new": _INCOMING,
        "all": _listed(columns),
        "rest": _listed(columns[1:]),
        "olds": _listed(columns[1:], "o"),
        "news": _listed(columns[1:], "n"),
    }
    cursor.execute(_sql("ANALYZE {new}", **parts))
    removed, updated, added = (
        cursor.execute(_sql(statement, **parts)).rowcount
        for statement in (
            "DELETE FROM {table} o WHERE NOT EXISTS (SELECT FROM {new} n WHERE n.id = o.id)",
            "UPDATE {table} o SET ({rest}) = ({news}) FROM {new} n "
            "WHERE n.id = o.id AND ({olds}) IS DISTINCT FROM ({news})",
            "INSERT INTO {table} ({all}) SELECT {all} FROM {new} n "
            "WHERE NOT EXISTS (SELECT FROM {table} o WHERE n.id = o.id)",
        )
    )
    return Written(added=added, updated=updated, unchanged=total - added - updated, removed=removed)


def _copy(cursor: psycopg.Cursor, table: Identifier, index: Connection, export: _Export) -> int:
    statement = _sql(
        "COPY {table} ({columns}) FROM STDIN", table=table, columns=_listed(list(_columns(export)))
    )
    with cursor.copy(statement) as copy:
        for name, details, codes in rows.read_all(index, export.modalities):
            copy.write_row(
                (
                    _storable(name),
                    _storable(details.get("text", "")) or None,
                    [_storable(label) for label in details.get("labels", ())],
                    Jsonb(
                        {_storable(key): _storable(value) for key, value in details.get("fields", {}).items()}
                    ),
                    *(code and spell_code(code, "bits", export.bits) for code in codes),
                )
            )
    return cursor.rowcount


def _note_equal_codes(cursor: psycopg.Cursor, table: Identifier, modalities: list[str]) -> None:
    for column in map(code_column, modalities):
        query = (
            "SELECT count(*) FROM {table} WHERE {column} NOTNULL GROUP BY {column} ORDER BY 1 DESC LIMIT 1"
        )
        found = cursor.execute(_sql(query, table=table, column=Identifier(column))).fetchone()
        if found and found[0] > MANY_EQUAL_CODES:
            logger.warning(
                "%s items share one %s, and HNSW alone misses some of such items. Join its results on the "
                "code, as docs/scaling.md shows.",
                f"{found[0]:,}",
                column,
            )


def _columns(export: _Export) -> dict[str, str]:
    return _DETAILS | {code_column(name): f"bit({export.bits:d})" for name in export.modalities}


def _definitions(export: _Export) -> Composed:
    return SQL(", ").join(Identifier(name) + SQL(f" {kind}") for name, kind in _columns(export).items())


def _listed(columns: list[str], *alias: str) -> Composed:
    return SQL(", ").join(Identifier(*alias, name) for name in columns)


def _sql(statement: Any, **parts: Composable) -> Composed:
    return SQL(statement).format(**parts)


def _storable(text: str) -> str:
    """PostgreSQL's text holds every character but this one."""
    return text.replace("\0", "\\x00")
