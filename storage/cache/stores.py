"""The stage cache: zarr stores by stage and key. A store appears whole or not at all."""

import contextlib
import errno
import io
import json
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rcscme.storage import files
from rcscme.storage.versions import FORMAT_VERSION, NewerFormatError, refuse_newer

if TYPE_CHECKING:  # xarray takes longer to import than an unchanged rerun takes in all
    import xarray as xr

MARKER = "rcscme-cache.json"
SCRATCH = "tmp"


def key_of(store: str) -> str:
    return store.rpartition("/")[2].partition(".")[0]


def read_metadata(store: str) -> dict[str, Any]:
    """Read the shape and type of each of a store's variables, unchecked. Raises as `read_store` does."""
    from rcscme.storage.cache.zarr_format import METADATA, DamagedStoreError

    with files.open_binary(store if store.endswith(".zip") else files.join(store, METADATA)) as file:
        try:
            root = json.loads(zipfile.ZipFile(file).read(METADATA) if store.endswith(".zip") else file.read())
            refuse_newer(root["attributes"]["format_version"], store)
            return dict(root["consolidated_metadata"]["metadata"])
        except NewerFormatError:
            raise
        except Exception as error:  # a damaged archive raises half a dozen kinds
            raise DamagedStoreError("its metadata cannot be read") from error


def read_store(store: str) -> "xr.Dataset":
    """Read and check a store. Raises FileNotFoundError, DamagedStoreError or NewerFormatError."""
    from rcscme.storage.cache.zarr_format import DamagedStoreError, decode

    if store.endswith(".zip"):
        packed = io.BytesIO(files.read_bytes(store))
        try:
            with zipfile.ZipFile(packed) as archive:
                content = {name: archive.read(name) for name in archive.namelist()}
        except Exception as error:  # a damaged archive raises half a dozen kinds
            raise DamagedStoreError(f"its archive is broken ({error})") from error
    else:
        content = {name: Path(store, name).read_bytes() for name, _ in files.local_files(store)}
    return decode(content, store, key_of(store))


def pack(content: Mapping[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in content.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return packed.getvalue()


def _stamp(store: str) -> int | None:
    """Hash the sizes and times of a store's files.

    A zip's stamp is negative. It leaves out the change time, which marking the zip as used moves.
    """
    try:
        if store.endswith(".zip"):
            found = os.stat(store)
            return ~zlib.crc32(repr((found.st_size, found.st_mtime_ns)).encode())
        listed = sorted(files.local_files(store))
    except FileNotFoundError:
        return None
    return zlib.crc32(repr([(name, stat.st_size, stat.st_ctime_ns) for name, stat in listed]).encode())


def _mark_as_used(store: str) -> None:
    """Pruning by age goes by last use. A zip's modification time is part of its stamp, and so stays."""
    with contextlib.suppress(OSError):
        if store.endswith(".zip"):
            os.utime(store, ns=(time.time_ns(), os.stat(store).st_mtime_ns))
        else:
            os.utime(store)


class StageCache:
    """A local store is a folder, or if `packed` a zip; either is read. Behind a URL all are zips."""

    def __init__(self, location: str, packed: bool = False) -> None:
        self.location = files.absolute(location)
        self.remote = files.is_url(self.location)
        self.packed = packed or self.remote

    def identity(self) -> str | None:
        """What tells this cache from an earlier one in the same place. None if there is no cache here."""
        marker = files.join(self.location, MARKER)
        try:
            content = json.loads(files.read_bytes(marker))
            version, identity = int(content["format_version"]), str(content["identity"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None
        refuse_newer(version, marker)
        return identity

    def create(self) -> None:
        if self.identity() is None:
            marker = {"format_version": FORMAT_VERSION, "identity": uuid.uuid4().hex}
            files.write_bytes(files.join(self.location, MARKER), json.dumps(marker).encode())

    def store(self, stage: str, key: str) -> str:
        """Where it would be written."""
        return self._forms(stage, key)[0]

    def find(self, stage: str, key: str) -> str | None:
        return next((store for store in self._forms(stage, key) if files.state(store)), None)

    def holds(self, stage: str, key: str) -> bool:
        return self.find(stage, key) is not None

    def stamp(self, stage: str, key: str) -> int | None:
        """Give a number that changes when a local store's files do. None if the store is absent."""
        if self.remote:
            return None
        stamps = (_stamp(store) for store in self._forms(stage, key))
        return next((stamp for stamp in stamps if stamp is not None), None)

    def is_touched(self, stage: str, key: str, stamp: int) -> bool:
        """A store that was pruned, or slimmed from a folder to a zip, is not."""
        return _stamp(f"{self._folder(stage, key)}{'.zip' * (stamp < 0)}") not in (stamp, None)

    def load(self, stage: str, key: str) -> "xr.Dataset | None":
        """The store, or None if it must be computed. A damaged one is deleted."""
        from rcscme.storage.cache.zarr_format import DamagedStoreError

        for store in self._forms(stage, key):
            try:
                dataset = read_store(store)
            except FileNotFoundError:
                continue
            except DamagedStoreError:
                self.delete(store)
                continue
            if not self.remote:
                _mark_as_used(store)
            return dataset
        return None

    def save(self, stage: str, key: str, dataset: "xr.Dataset", replace: bool = False) -> None:
        from rcscme.storage.cache.zarr_format import encode

        store, content = self.store(stage, key), encode(dataset, key)
        if replace:
            for other in self._forms(stage, key)[1:]:
                self.delete(other)
        if self.packed:
            self._write_zip(store, pack(content))
            return
        partial = self._scratch()
        try:
            partial.mkdir()
            for folder in {os.path.dirname(name) for name in content} - {""}:
                os.mkdir(f"{partial}/{folder}")
            for name, data in content.items():
                with open(f"{partial}/{name}", "wb") as file:
                    file.write(data)
            os.makedirs(os.path.dirname(store), exist_ok=True)
            if replace:
                self.delete(store)
            partial.rename(store)
        except OSError as error:
            shutil.rmtree(partial, ignore_errors=True)
            # Equal keys mean equal content, so another writer's store is as good as ours.
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise

    def delete(self, store: str) -> None:
        if store.endswith(".zip"):
            files.remove(store)
            return
        # Moved away first, so that nobody finds half of it.
        doomed = self._scratch()
        with contextlib.suppress(FileNotFoundError):
            os.rename(store, doomed)
            shutil.rmtree(doomed)

    def _folder(self, stage: str, key: str) -> str:
        return files.join(self.location, stage, key[:2], f"{key}.zarr")

    def _forms(self, stage: str, key: str) -> list[str]:
        folder = self._folder(stage, key)
        forms = [f"{folder}.zip", folder] if self.packed else [folder, f"{folder}.zip"]
        return forms[:1] if self.remote else forms

    def _write_zip(self, store: str, content: bytes) -> None:
        if self.remote:
            files.write_bytes(store, content)
            return
        partial = self._scratch()
        try:
            partial.write_bytes(content)
            os.makedirs(os.path.dirname(store), exist_ok=True)
            partial.replace(store)
        finally:
            partial.unlink(missing_ok=True)

    def _scratch(self) -> Path:
        folder = Path(self.location, SCRATCH)
        folder.mkdir(parents=True, exist_ok=True)
        return folder / files.partial_name()
