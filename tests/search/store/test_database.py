"""A reader with no write access, while the owner writes."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import threading
from pathlib import Path, PurePosixPath, PureWindowsPath

import pytest

from rdcmh_jax import Index
from rdcmh_jax.search.store import database, rows
from rdcmh_jax.search.store.database import Database, Rebuilt, sqlite_address
from rdcmh_jax.search.store.folder import read_manifest

# Answers each line with the number of items. Between lines it reads on, and checks what it reads.
READER = """
import fcntl, os, select, sys
from pathlib import Path
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.database import Database

os.setgroups([]), os.setgid(65534), os.setuid(65534)
lasting = Database(Path(sys.argv[1]))

def count(database):
    with database.reading() as connection:
        items = list(rows.read_all(connection, ["text"]))
        assert len(items) == rows.count_items(connection) == rows.count_codes(connection)["text"]
        return len(items)

while True:
    database = lasting if sys.argv[2] == "lasting" else Database(Path(sys.argv[1]))
    if select.select([sys.stdin], [], [], 0.001)[0]:
        if not sys.stdin.readline():
            break
        print(count(database), flush=True)
    count(database)
    if database is not lasting:
        database.close()
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid() != 0, reason="needs root, to become another user"
)
@pytest.mark.parametrize("reader", ["lasting", "fresh"])
def test_another_user_sees_every_write_and_never_half_of_one(make_shop, start, reader):
    with tempfile.TemporaryDirectory() as top:
        os.chmod(top, 0o755)
        folder = Path(top, "shop")
        make_shop(folder).close()
        process = start("-c", READER, folder / read_manifest(folder).data, reader, stdin=subprocess.PIPE)
        for turn in range(20):
            print(file=process.stdin, flush=True)
            assert process.stdout.readline() == f"{3 + 16 * turn}\n", process.stderr.read()
            with Index.open(folder) as index:
                index.add([f"{turn}-{each}" for each in range(16)], text=["red " * 200] * 16)
        process.kill()


@pytest.fixture
def reader(shop, tmp_path, monkeypatch):
    shop.close()
    reader = Database(tmp_path / "shop" / read_manifest(tmp_path / "shop").data)
    monkeypatch.setattr(reader, "_may_write", lambda: False)
    return reader


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no lock on a folder")
def test_a_writer_waits_for_one_who_reads_the_bare_file(shop, reader):
    writer = threading.Thread(target=shop.remove, args=["r"])
    with reader.reading() as connection:
        writer.start()
        writer.join(0.2)
        assert writer.is_alive() and rows.count_items(connection) == 3
    writer.join()
    with reader.reading() as connection:
        assert rows.count_items(connection) == 2


def test_a_read_that_a_writer_overtook_is_refused(shop, reader, monkeypatch):
    monkeypatch.setattr(database, "LOCK_SECONDS", 0.01)
    with pytest.raises(Rebuilt, match="changed while it was being read"), reader.reading():
        shop.add(range(16), text=["red " * 200] * 16)


def test_a_rebuild_is_not_called_damage(reader, tmp_path, colour_model):
    Index.create(tmp_path / "shop", colour_model, overwrite=True)
    with pytest.raises(Rebuilt), reader.reading():
        pass


@pytest.mark.parametrize(
    ("path", "address"),
    [
        (PurePosixPath("/a b/?#%.db"), "file:///a%20b/%3F%23%25.db"),
        (PureWindowsPath(r"C:\a\b.db"), "file:///C:/a/b.db"),
        (PureWindowsPath(r"\\nas\share\b.db"), "file:////nas/share/b.db"),
        (PureWindowsPath(r"\\?\C:\a\b.db"), "file:///C:/a/b.db"),
        (PureWindowsPath(r"\\?\UNC\nas\share\b.db"), "file:////nas/share/b.db"),
    ],
)
def test_addresses_name_no_host(path, address):
    assert sqlite_address(path) == address


# Counts the items where no file can grow, as on a full disk. A writer may be killed first, leaving its log.
FULL_DISK = """
import os, resource, sys
from pathlib import Path
from rdcmh_jax.search.store import rows
from rdcmh_jax.search.store.database import Database

if sys.argv[2] == "with a log":
    if not os.fork():
        import sqlite3
        connection = sqlite3.connect(Path(sys.argv[1], "items.sqlite"), isolation_level=None)
        connection.execute("UPDATE state SET items = 7")
        os._exit(0)
    os.wait()
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
for _ in range(2):
    with Database(Path(sys.argv[1])).reading() as connection:
        print(rows.count_items(connection))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of files")
@pytest.mark.parametrize(("state", "count"), [("at rest", "3"), ("with a log", "7")])
def test_a_full_disk_is_read(shop, tmp_path, start, state, count):
    shop.close()
    folder = tmp_path / "shop"
    out, err = start("-c", FULL_DISK, folder / read_manifest(folder).data, state).communicate()
    assert out.split() == [count, count], err


def test_closing_also_closes_a_connection_that_is_in_use(reader, monkeypatch):
    monkeypatch.undo()
    with reader.reading() as connection:
        reader.close()
        assert rows.count_items(connection) == 3
    with pytest.raises(sqlite3.ProgrammingError, match="closed"):
        rows.count_items(connection)
