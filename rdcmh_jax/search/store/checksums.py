"""The CRC-32 checksums that reveal damaged bytes, which SQLite itself does not notice."""

import sqlite3
import zlib


class Mismatch(sqlite3.DatabaseError):
    """Stored bytes differ from their checksum. A transaction reports it as damage to the index."""

    def __init__(self, what: str, *, is_item: bool = False) -> None:
        super().__init__(what)
        self.cure = (
            "`sync=True` restores an item from its source, and so does adding it again."
            if is_item
            else "`rebuild=True` makes the codes and embeddings again."
        )


def of_item(name: str, details: str | None) -> int:
    return zlib.crc32(f"{name}{details or ''}".encode())


def of_block(block: int, present: bytes, codes: bytes) -> int:
    return zlib.crc32(codes, zlib.crc32(present, block))


def check_item(row: int, name: str, details: str | None, checksum: int | None) -> None:
    """Raises `Mismatch` for a damaged item. An index of version 1 has no checksums."""
    if checksum is not None and checksum != of_item(name, details):
        raise Mismatch(f"the item in row {row:,}, {name!r:.60}, does not match its checksum", is_item=True)
