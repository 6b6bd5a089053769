"""The files that an experiment leaves."""

import json
import shutil
from pathlib import Path

import xarray as xr

from rcscme import __version__
from rcscme.flows.experiment.figure import draw_curves
from rcscme.flows.experiment.tables import Tables
from rcscme.storage import files

TABLES = "table.md"


def write_outputs(folder: str, trials: xr.Dataset, account: dict) -> None:
    _write_zarr(Path(folder, "trials.zarr"), trials.assign_attrs(scene=account["scene"]))
    tables = Tables(trials)
    contents = {
        TABLES: tables.markdown().encode(errors="replace"),
        "table.csv": tables.csv().encode(errors="replace"),
        "curves.png": draw_curves(tables),
        "experiment.json": json.dumps({"version": __version__, **account}, indent=1).encode(),
    }
    for name, content in contents.items():
        files.write_bytes(files.join(folder, name), content)


def _write_zarr(store: Path, dataset: xr.Dataset) -> None:
    """Written beside its place and renamed, because half a store would read as NaN."""
    partial = store.with_name(files.partial_name())
    try:
        dataset.to_zarr(partial, consolidated=False)
        shutil.rmtree(store, ignore_errors=True)
        partial.rename(store)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
