"""Finished rows, appended to a file as lines of JSON, from which a campaign resumes and writes its table.

The first line holds the format and the options. Each other line holds the rows of one fit, or the digest
of a table that the campaign wrote or may overwrite. A later line overrides an earlier one. A campaign fits
many files into one table, and a `Job` is one of its fits.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from jaxcic.batch.labels import Row
from jaxcic.batch.plan import Job
from jaxcic.errors import InputError

FORMAT = 1
_START = b'{"jaxcic": "campaign journal"'
# Lines are unbuffered, so a killed process loses none. A power cut loses those since the last sync.
_SYNC_SECONDS = 1.0

# A fit's file, its tile's row and column (empty without tiles), and its frame.
Key = tuple[str, tuple[int, ...], int | None]


class Journal:
    """An open journal. Only the lines' offsets are kept in memory, not their rows.

    Attributes:
        options: What the rows were made with, or None where the file is new or is no journal.
        foreign: Whether the file holds something other than a journal of this format.
        stamps: The sizes and times of each finished fit's files. Failed fits have none, so are tried again.
        tables: SHA-256 of each table that may be replaced.
        damaged: How many whole lines could not be read.
    """

    def __init__(self, path: Path, stream: BinaryIO) -> None:
        self.path, self._stream = path, stream
        self._folder, self._name_of = path.absolute().parent.resolve(), cache(self._relative_name)
        self.options: dict[str, Any] | None = None
        self.stamps: dict[Key, str] = {}
        self._offsets: dict[Key, int] = {}
        self.tables: set[str] = set()
        self.foreign, self.damaged = False, 0
        self._end, self._synced = 0, time.monotonic()
        self._read()

    def key_of(self, job: Job) -> Key:
        tile = (job.tile.row, job.tile.column) if job.tile else ()
        return self._name_of(job.folder, job.names[0]), tile, job.frame

    def _relative_name(self, folder: Path, name: str) -> str:
        path = os.path.realpath(folder / name)
        with suppress(ValueError):  # Windows has no relative path between drives.
            path = os.path.relpath(path, self._folder)
        return Path(path).as_posix()

    def restart(self, options: dict[str, Any]) -> None:
        self.options, self.stamps, self._offsets, self.tables = options, {}, {}, set()
        self.foreign, self.damaged, self._end = False, 0, 0
        self._append({"jaxcic": "campaign journal", "format": FORMAT, "options": options}, sync=True)

    def add(self, job: Job, rows: list[Row]) -> None:
        name, tile, frame = self.key_of(job)
        line: dict[str, Any] = {"file": name, "frame": frame, "stamp": job.stamp, "rows": rows}
        if tile:
            line["tile"] = tile
        self._index(line, self._append(line))

    def add_table(self, digest: str) -> None:
        if digest not in self.tables:
            self._append({"table": digest}, sync=True)
            self.tables.add(digest)

    def rows(self, jobs: list[Job]) -> Iterator[Row]:
        """Yield the rows of finished jobs, in their order."""
        with self.path.open("rb") as stream:
            for job in jobs:
                stream.seek(self._offsets[self.key_of(job)])
                yield from json.loads(stream.readline())["rows"]

    def _read(self) -> None:
        with self.path.open("rb") as stream:
            start = stream.read(len(_START))
            self.foreign = not _START.startswith(start)
            first = b"" if self.foreign else start + stream.readline()
            if not first.endswith(b"\n"):
                return
            try:
                heading = json.loads(first)
                self.foreign = heading["format"] != FORMAT
                self.options = None if self.foreign else dict(heading["options"])
            except (ValueError, KeyError, TypeError):
                self.foreign = True
            self._end = len(first)
            # A last line with no end was being written when the process died.
            while not self.foreign and (line := stream.readline()).endswith(b"\n"):
                try:
                    self._index(json.loads(line), self._end)
                except (ValueError, KeyError, TypeError):
                    self.damaged += 1
                self._end += len(line)

    def _index(self, line: dict[str, Any], offset: int) -> None:
        if "table" in line:
            self.tables.add(line["table"])
            return
        key = sys.intern(line["file"]), tuple(line.get("tile", ())), line["frame"]
        if any("error" not in row for row in line["rows"]):
            self.stamps[key] = sys.intern(line["stamp"])
        else:
            self.stamps.pop(key, None)
        self._offsets[key] = offset

    def _append(self, values: dict[str, Any], sync: bool = False) -> int:
        line, offset = json.dumps(values, allow_nan=False).encode() + b"\n", self._end
        try:
            if self._stream.seek(0, os.SEEK_END) != offset:
                self._stream.truncate(offset)
            rest = memoryview(line)
            while rest:
                rest = rest[self._stream.write(rest) :]
            self._end += len(line)
            if sync or time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._stream.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror or error}") from error
        return offset


@contextmanager
def open_journal(path: Path) -> Iterator[Journal]:
    """Open or create a journal, for this campaign alone. One that stays empty is removed."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    try:
        stream = path.open("ab", buffering=0)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    with stream:
        _lock(path, stream)
        try:
            yield Journal(path, stream)
        finally:
            with suppress(OSError):
                os.fsync(stream.fileno())
                if not path.stat().st_size:
                    path.unlink()


def _lock(path: Path, stream: BinaryIO) -> None:
    """Lock the journal against other campaigns. The system releases the lock however the process ends."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{path}: is in use by a campaign that is still running") from None
    except OSError:
        pass  # Some network file systems have no locks.
