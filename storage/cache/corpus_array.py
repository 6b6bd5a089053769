"""One variable of a stage, for a whole corpus, as a lazy array."""

import contextlib
import os
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr

from rcscme.errors import InputError, unknown_name
from rcscme.storage import files
from rcscme.storage.cache.stages import StoredStep, open_output
from rcscme.storage.cache.stores import read_metadata
from rcscme.storage.cache.zarr_format import DamagedStoreError
from rcscme.storage.output.results import RESULTS_FILE, read_outcomes

# These count from the start in equal steps, so the longest recording's serve for all of one sample rate.
_SHARED_COORDINATES = ("frequency", "frame")


class _Layout(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


def open_corpus(output_dir: str | os.PathLike[str], stage: str, variable: str) -> xr.DataArray:
    """Give one variable of a stage for every finished recording, along the dimension `recording`.

    The values are read when they are used, a recording at a time. Recordings that are shorter than others,
    or have fewer channels, are padded with NaN. If any has several blocks, there is a dimension `block` too.
    A stage that the run did not keep is computed twice: now for its shape, and again for its values.
    """
    with open_output(output_dir) as output:
        if files.state(table := files.join(output.folder, RESULTS_FILE)) is None:
            raise InputError(f"{output.folder} has no {RESULTS_FILE}. Give the folder of a finished run.")
        ids = [row.id for row in read_outcomes(table) if row.status == "ok"]
        if not ids:
            raise InputError(f"No recording in {output.folder} is finished. Its {RESULTS_FILE} says why.")
        if stage == "evaluation":
            return _scores([output.steps(name)[-1].entry.row.scores for name in ids], ids, variable)
        steps = [output.steps_named(name, stage) for name in ids]
    every_block = [step for blocks in steps for step in blocks]
    layouts = [_layout(step, variable) for step in every_block]
    dims, shape = layouts[0].dims, tuple(map(max, zip(*(each.shape for each in layouts), strict=True)))
    dtype, blocks = np.result_type(np.float32, *{each.dtype for each in layouts}), max(map(len, steps))
    chunks = ((1,) * len(ids), (1,) * blocks, *((size,) for size in shape))
    reader = _Reader(steps, variable, shape, dtype)
    values = dask.array.map_blocks(reader, chunks=chunks, meta=np.empty((0,) * len(chunks), dtype))
    array = xr.DataArray(values, {"recording": ids}, ("recording", "block", *dims), variable)
    if len({step.entry.row.sample_rate for step in every_block}) == 1:
        for axis, name in enumerate(dims):
            longest = every_block[max(range(len(layouts)), key=lambda at: layouts[at].shape[axis])]
            if name in _SHARED_COORDINATES and name in (coordinates := longest.read().coords):
                array.coords[name] = coordinates[name]
    return array if blocks > 1 else array.isel(block=0)


class _Reader:
    """Reads the chunk that Dask asks for."""

    def __init__(
        self, steps: list[list[StoredStep]], variable: str, shape: tuple[int, ...], dtype: Any
    ) -> None:
        self._steps, self._variable, self._shape, self._dtype = steps, variable, shape, dtype

    def __call__(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        padded = np.full(self._shape, np.nan, self._dtype)
        for step in self._steps[block_id[0]][block_id[1] : block_id[1] + 1]:
            values = _read(step, self._variable).values
            padded[tuple(map(slice, values.shape))] = values
        return padded[None, None]


def _layout(step: StoredStep, variable: str) -> _Layout:
    with contextlib.suppress(FileNotFoundError, DamagedStoreError):
        stored = read_metadata(step.location)
        if found := stored.get(variable) or stored.get(f"{variable}.{step.piece}"):
            dims = tuple(name.partition(".")[0] for name in found["dimension_names"])
            return _Layout(dims, tuple(found["shape"]), np.dtype(found["data_type"]))
    array = _read(step, variable)
    return _Layout(tuple(map(str, array.dims)), array.shape, array.dtype)


def _read(step: StoredStep, variable: str) -> xr.DataArray:
    if variable not in (dataset := step.read()) and variable not in (dataset := step.read(whole=True)):
        raise unknown_name(f"variable of {step.name}", variable, map(str, dataset.data_vars))
    return dataset[variable]


def _scores(scores: list[dict[str, float]], ids: list[str], name: str) -> xr.DataArray:
    if not any(name in each for each in scores):
        raise unknown_name("score", name, dict.fromkeys(known for each in scores for known in each))
    values = dask.array.from_array(np.array([each.get(name, np.nan) for each in scores], float))
    return xr.DataArray(values, {"recording": ids}, ("recording",), name)
