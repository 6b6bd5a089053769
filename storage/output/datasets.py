"""A labelled Dataset as a zarr store in an output folder."""

import shutil
import tempfile
import warnings
from pathlib import Path

import xarray as xr

from rcscme.storage import files
from rcscme.storage.versions import FORMAT_VERSION


def write_dataset(location: str, dataset: xr.Dataset) -> None:
    """Write a store that opens only once it is whole, since half a store would read as NaN."""
    dataset = dataset.assign_attrs(format_version=FORMAT_VERSION)
    if files.is_url(location):
        _upload(location, dataset)
        return
    partial = Path(location).with_name(files.partial_name())
    try:
        _write(partial, dataset)
        shutil.rmtree(location, ignore_errors=True)
        partial.rename(location)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _write(folder: Path, dataset: xr.Dataset) -> None:
    with warnings.catch_warnings():
        # It lets a plain `open_zarr` work without a warning of its own.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(folder, consolidated=True)


def _upload(url: str, dataset: xr.Dataset) -> None:
    """Upload a store with its group's metadata last, since object stores cannot rename a folder."""
    root = "zarr.json"
    with tempfile.TemporaryDirectory() as scratch:
        _write(folder := Path(scratch, "store"), dataset)
        files.remove(files.join(url, root))
        for name in files.remote_files(url) if files.is_folder(url) else ():
            files.remove(files.join(url, name))
        for name in sorted((name for name, _ in files.local_files(str(folder))), key=root.__eq__):
            files.write_bytes(files.join(url, name), (folder / name).read_bytes())
