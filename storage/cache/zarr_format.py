"""A Dataset as the files of a zarr 3 group, one chunk a variable, and back.

xarray and zarr read these files. We do not go through them because their per-array overhead is a large
part of a short recording's time, and because they read a missing chunk or variable without a word.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr

from rcscme.storage.versions import FORMAT_VERSION, refuse_newer

METADATA = "zarr.json"


class DamagedStoreError(Exception):
    """Part of a store is missing, or is not what was written."""


def encode(dataset: xr.Dataset, key: str | None = None) -> dict[str, bytes]:
    """Give the store's files by relative path. Variables must be numeric.

    The store holds its cache `key` and each chunk's checksum, so that one which was copied over another, or
    edited through zarr, does not pass for what its name says.
    """
    files, arrays, checksums = {}, {}, {}
    for name, variable in dataset.variables.items():
        values = variable.values
        arrays[str(name)] = described = _describe(values, variable.dims, variable.attrs)
        files[f"{name}/{METADATA}"] = _json(described)
        content = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
        files[_chunk_path(str(name), values.ndim)] = content + (crc := _crc(content))
        checksums[str(name)] = crc.hex()
    attributes = {**dataset.attrs, "format_version": FORMAT_VERSION, "key": key, "chunk_checksums": checksums}
    attributes["checksum"] = _checksum(attributes, arrays)
    files[METADATA] = _json(
        {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": attributes,
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
        }
    )
    return files


def decode(files: Mapping[str, bytes], location: str, key: str | None = None) -> xr.Dataset:
    """Read a whole store and check every byte of it, and that it is the store of this `key`."""
    try:
        root = json.loads(files[METADATA])
        attributes = root["attributes"]
        refuse_newer(attributes["format_version"], location)
        arrays = root["consolidated_metadata"]["metadata"]
        if attributes.pop("checksum") != _checksum(attributes, arrays):
            raise DamagedStoreError("its metadata fail their checksum")
        # The stores of earlier releases hold neither of these.
        if (own := attributes.pop("key", None)) and key not in (None, own):
            raise DamagedStoreError(f"it is a copy of the store {own}")
        for name, crc in attributes.pop("chunk_checksums", {}).items():
            if files[_chunk_path(name, len(arrays[name]["shape"]))][-4:].hex() != crc:
                raise DamagedStoreError(f"{name} was changed after the store was written")
        variables = {name: _read_variable(files, name, described) for name, described in arrays.items()}
    except KeyError as error:
        raise DamagedStoreError(f"{error.args[0]} is missing") from error
    except (json.JSONDecodeError, UnicodeDecodeError, TypeError) as error:
        raise DamagedStoreError("its metadata cannot be read") from error
    dataset = xr.Dataset(variables, attrs=attributes)
    dataset.encoding["source"] = location
    return dataset


def variable(axes: Any, values: np.ndarray, attributes: dict[str, Any] | None = None) -> xr.Variable:
    """Without `fastpath`, xarray imports dask.array, which takes each worker a quarter of a second."""
    return xr.Variable(axes, values, attributes, fastpath=True)


def _read_variable(files: Mapping[str, bytes], name: str, described: dict[str, Any]) -> xr.Variable:
    if files[f"{name}/{METADATA}"] != _json(described):
        raise DamagedStoreError(f"the metadata of {name} were changed")
    chunk = files[_chunk_path(name, len(described["shape"]))]
    content = chunk[:-4]
    if _crc(content) != chunk[-4:]:
        raise DamagedStoreError(f"{name} fails its checksum")
    dtype = np.dtype(described["data_type"])
    values = np.frombuffer(content, dtype.newbyteorder("<")).astype(dtype).reshape(described["shape"])
    return variable(described["dimension_names"], values, described["attributes"])


def _describe(values: np.ndarray, dimensions: tuple[Any, ...], attributes: dict[str, Any]) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": values.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [n or 1 for n in values.shape]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"b": False, "c": ["NaN", "NaN"], "f": "NaN"}.get(values.dtype.kind, 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
        "attributes": attributes,
        "dimension_names": dimensions,
    }


def _chunk_path(name: str, dimensions: int) -> str:
    return f"{name}/c{'.0' * dimensions}"


def _json(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def _checksum(attributes: dict[str, Any], arrays: dict[str, Any]) -> str:
    return hashlib.sha256(_json([attributes, arrays])).hexdigest()[:16]


def _crc(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(4, "little")
