"""What a lean cache stores, and how a fuller one is slimmed to it."""

import contextlib
import os
from typing import TYPE_CHECKING

from rcscme.steps import STAGES, digest
from rcscme.storage.cache.stores import StageCache, key_of, pack, read_store
from rcscme.storage.cache.upkeep import Store

if TYPE_CHECKING:
    import xarray as xr

# They are half of an ILRMA store, and the later steps read only the demixing.
FACTORS = ("bases", "activations")


def slim_key(key: str) -> str:
    """Of an ILRMA store without its factors, which must never pass for a whole one."""
    return digest(key, "lean")


def _factors_in(dataset: "xr.Dataset") -> list[str]:
    return [name for name in map(str, dataset.variables) if name.partition(".")[0] in FACTORS]


def without_factors(dataset: "xr.Dataset") -> "xr.Dataset":
    slim = dataset.drop_vars(_factors_in(dataset))
    used = {axis for array in slim.data_vars.values() for axis in array.dims}
    return slim.drop_vars([axis for axis in slim.coords if axis not in used])


def lean_form(store: Store) -> "tuple[str, xr.Dataset] | None":
    """The key and content that a lean cache would hold in this store's stead. None if it holds nothing."""
    dataset, key = read_store(store.location), key_of(store.location)
    has_factors = bool(_factors_in(dataset))
    if store.stage == "ilrma" and has_factors:
        return slim_key(key), without_factors(dataset)
    # MNMF's fits have factors too. Released stores carry no mark of being slow.
    is_slow = store.stage == "ilrma" or has_factors or dataset.attrs.get("slow")
    return (key, dataset) if is_slow or store.stage not in STAGES[:-1] else None


def slim(cache: StageCache, store: Store, dry_run: bool) -> int:
    """Replace a store by its lean form, which is written first. Returns the bytes that this frees."""
    from rcscme.storage.cache.zarr_format import DamagedStoreError, encode

    try:
        form = lean_form(store)
    except FileNotFoundError:
        return 0
    except DamagedStoreError:
        form = None
    packed = StageCache(cache.location, packed=True)
    if form and store.location.endswith(f"/{form[0]}.zarr.zip"):
        return 0
    if not dry_run:
        if form:
            packed.save(store.stage, *form)
            with contextlib.suppress(OSError):  # it keeps its age, unless it is behind a URL
                os.utime(packed.store(store.stage, form[0]), (store.used, store.used))
        cache.delete(store.location)
    return store.size - (len(pack(encode(form[1], form[0]))) if form else 0)
