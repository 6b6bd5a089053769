"""An output folder's memory: for each recording its row, its keys, and the files as they were then.

It lets a rerun read no audio, and keeps results on disk so that the driver does not grow with them.
Losing it loses nothing: the audio is hashed again and found in the cache.
"""

import contextlib
import errno
import itertools
import json
import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rcscme import __version__
from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.corpus.listing import RUN_MARK
from rcscme.storage.output.lock import ClaimLostError, has_record_locks
from rcscme.storage.output.rows import Row
from rcscme.storage.versions import FORMAT_VERSION, refuse_newer

_UPLOAD_EVERY_S = 120
_ROWS_AT_ONCE = 500


@dataclass
class Entry:
    row: Row
    source: str  # digest of the input files' stamps and of how they are cut
    fingerprint: str = ""  # digest of all that the row depends on; empty if it must be tried again
    blocks: list[str] = field(default_factory=list)  # content keys
    evaluation: str | None = None  # key of the scores' store
    seals: list[tuple[str, str, int]] = field(default_factory=list)  # stage, key and stamp of its stores
    output_stamp: str | None = None
    job: str = ""  # names the fact that lists its steps
    version: str = __version__
    # For each block, its start in seconds and, of a turn, its piece of the chunk. Older entries lack this.
    places: list[tuple[float, int | None]] = field(default_factory=list)

    def fail(self, message: str) -> None:
        self.row.status, self.row.message, self.row.output = "failed", message, ""


class Ledger:
    def __init__(self, database: sqlite3.Connection, path: Path, upload_to: str | None) -> None:
        self._database, self._path, self._upload_to = database, path, upload_to
        self._uploaded = time.monotonic()

    def entry(self, recording_id: str) -> Entry | None:
        fields = self._get("entries", recording_id)
        return None if fields is None else Entry(**fields | {"row": Row(**self._get("rows", recording_id))})

    def rows(self, ids: Sequence[str]) -> Iterator[Row]:
        """The rows of these recordings, in this order. All must have one."""
        for start in range(0, len(ids), _ROWS_AT_ONCE):
            names = [json.dumps(name) for name in ids[start : start + _ROWS_AT_ONCE]]
            query = f"SELECT name, value FROM rows WHERE name IN ({','.join('?' * len(names))})"
            found = dict(self._database.execute(query, names))
            # One call to the parser for all of them takes half the time.
            yield from (
                Row(**fields) for fields in json.loads(f"[{','.join(map(found.__getitem__, names))}]")
            )

    def record(self, entries: Sequence[Entry]) -> None:
        # Rows stand apart because they are read several times over at the end of a run.
        self._put(
            rows={entry.row.id: vars(entry.row) for entry in entries},
            entries={entry.row.id: vars(entry) | {"row": None} for entry in entries},
        )
        if time.monotonic() - self._uploaded > _UPLOAD_EVERY_S:
            self.upload()

    def take_over(self, other: "Ledger", ids: Sequence[str] | None = None) -> None:
        """Copy another ledger's facts, and its entries for these recordings or for all."""
        with _as_os_errors(self._path), self._database:
            for table in ("rows", "entries", "facts"):
                query = f"SELECT name, value FROM {table}"
                found: Iterable[Any] = other._database.execute(query)
                if ids is not None and table != "facts":
                    named = (
                        other._database.execute(f"{query} WHERE name = ?", (json.dumps(id),)) for id in ids
                    )
                    found = itertools.chain.from_iterable(named)
                self._database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", found)
        self.note_fact("report", None)  # it shows other rows
        self.upload()

    def fact(self, name: str) -> Any:
        return self._get("facts", name)

    def note_fact(self, name: str, value: Any) -> None:
        self._put(facts={name: value})

    def upload(self) -> None:
        if self._upload_to:
            files.write_bytes(self._upload_to, self._path.read_bytes())
        self._uploaded = time.monotonic()

    # Names go in as JSON, since a file name need not be valid Unicode.
    def _get(self, table: str, name: str) -> Any:
        query = f"SELECT value FROM {table} WHERE name = ?"
        found = self._database.execute(query, (json.dumps(name),)).fetchone()
        return None if found is None else json.loads(found[0])

    def _put(self, **tables: dict[str, Any]) -> None:
        """All or nothing."""
        with _as_os_errors(self._path), self._database:
            for table, items in tables.items():
                pairs = ((json.dumps(name), json.dumps(value)) for name, value in items.items())
                self._database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", pairs)


@contextlib.contextmanager
def open_ledger(output: str, *, writing: bool = False) -> Iterator[Ledger]:
    """The ledger of an output folder; empty if there is none. A writer must hold the folder's lock."""
    location = files.join(output, RUN_MARK, "ledger.sqlite")
    exists, remote = files.state(location) is not None, files.is_url(location)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(location) if not remote and (exists or writing) else Path(scratch, "ledger.sqlite")
        if remote and exists:
            path.write_bytes(files.read_bytes(location))
        try:
            database = _connect(path, location, check=writing)
        except sqlite3.DatabaseError:
            path = path if writing else Path(scratch, "empty.sqlite")
            path.unlink(missing_ok=True)
            database = _connect(path, location, check=False)
        ledger = Ledger(database, path, location if remote and writing else None)
        try:
            yield ledger
        except ClaimLostError:
            ledger._upload_to = None  # the folder's ledger is another run's now
            raise
        except sqlite3.DatabaseError as error:  # only a writer checks the whole file first
            raise InputError(f"{location} is damaged ({error}). The next run rebuilds it.") from error
        finally:
            database.close()
            ledger.upload()


def _connect(path: Path, location: str, check: bool) -> sqlite3.Connection:
    with _as_os_errors(path):
        if not path.exists():
            path.touch()
        unlocked = "" if has_record_locks(path) else "?nolock=1"  # the folder's lease keeps writers apart
        database = sqlite3.connect(path.absolute().as_uri() + unlocked, timeout=60, uri=True)
        (version,) = database.execute("PRAGMA user_version").fetchone()
        refuse_newer(version, location)
        if check and database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("damaged")
        # Safe against a killed process. What a power cut damages is found by the check above.
        database.execute("PRAGMA synchronous = OFF")
        if version == 0:
            for table in ("rows", "entries", "facts"):
                database.execute(f"CREATE TABLE IF NOT EXISTS {table} (name TEXT PRIMARY KEY, value TEXT)")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    return database


@contextlib.contextmanager
def _as_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        code = errno.ENOSPC if error.sqlite_errorcode == sqlite3.SQLITE_FULL else errno.EIO
        raise OSError(code, str(error), str(path)) from error
