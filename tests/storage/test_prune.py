"""What `cache prune` asks of a packed store."""

from pathlib import Path

import numpy as np
import xarray as xr

from rcscme.storage.cache import upkeep
from rcscme.storage.cache.stores import StageCache


def test_no_flipped_bit_in_a_packed_store_stops_the_pruning(tmp_path):
    cache = StageCache(str(tmp_path), packed=True)
    cache.save("ilrma", "a" * 32, xr.Dataset({"demixing": ("frequency", np.ones(3))}))
    (store,) = upkeep.stores(cache)
    clean = Path(store.location).read_bytes()
    for place, byte in enumerate(clean):
        Path(store.location).write_bytes(clean[:place] + bytes([byte ^ 1]) + clean[place + 1 :])
        assert not upkeep.is_newer(store)
