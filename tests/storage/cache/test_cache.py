import json
import os
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rcscme.methods import METHODS
from rcscme.steps import STAGES, in_order, recipe_keys
from rcscme.storage import files
from rcscme.storage.cache import upkeep
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.cache.zarr_format import DamagedStoreError, decode, encode
from rcscme.storage.versions import NewerFormatError

KEY = "ab" * 16


def dataset():
    values = np.arange(6).reshape(2, 3)
    return xr.Dataset(
        {
            "spectrum": (("frequency", "frame"), (values * (1 + 2j)).astype(np.complex64)),
            "zeros": (("frame", "frequency"), np.zeros((2, 3)).T),
            "flags": ("frame", [True, False, True]),
            "nothing": ("none", np.zeros(0)),
            "score": 1.5,
        },
        coords={"frequency": ("frequency", [0.0, 8000.0], {"units": "Hz"})},
        attrs={"notes": ["é"], "gain": 1e-30},
    )


@pytest.mark.parametrize("prefix", ["", "file://"])
def test_round_trip(tmp_path, prefix):
    cache = StageCache(f"{prefix}{tmp_path}")
    assert cache.load("em", KEY) is None
    cache.save("em", KEY, dataset())
    cache.save("em", KEY, dataset())  # as a second writer would
    xr.testing.assert_identical(cache.load("em", KEY), dataset().assign_attrs(format_version=1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("consolidated", [None, False])
def test_xarray_reads_what_we_write(tmp_path, consolidated):
    cache = StageCache(str(tmp_path))
    cache.save("em", KEY, dataset())
    xr.testing.assert_equal(xr.open_zarr(cache.store("em", KEY), consolidated=consolidated), dataset())


@given(st.data())
def test_any_flipped_bit_is_noticed(data):
    content = encode(dataset())
    name = data.draw(st.sampled_from(sorted(content)))
    for place in data.draw(st.lists(st.integers(0, 8 * len(content[name]) - 1), min_size=20, max_size=20)):
        flipped = bytearray(content[name])
        flipped[place // 8] ^= 1 << place % 8
        with pytest.raises((DamagedStoreError, NewerFormatError)):
            decode(content | {name: bytes(flipped)}, "store")


@pytest.mark.parametrize("name", sorted(encode(dataset())))
def test_any_missing_or_emptied_file_is_noticed(name):
    content = encode(dataset())
    if len(content[name]) > 4:  # an empty array's chunk is its checksum alone
        with pytest.raises(DamagedStoreError):
            decode(content | {name: b""}, "store")
    del content[name]
    with pytest.raises(DamagedStoreError):
        decode(content, "store")


@pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS))
def test_steps_are_in_stage_order_and_an_em_setting_keeps_ilrma_s_keys(method):
    def keys(changes):
        steps = in_order(method.build(method.settings(changes)))
        assert len({step.name for step in steps}) == len(steps)
        assert all(STAGES.index(i.stage) <= STAGES.index(step.stage) for step in steps for i in step.inputs)
        return {step.name: key for step, key in recipe_keys(steps).items() if step.stage == "ilrma"}

    assert keys({}) == keys({"em.iterations": 20, "em.alpha": 1, "audio.reference_channel": 1})
    assert not set(keys({}).values()) & set(keys({"ilrma.seed": 7}).values())


@pytest.fixture
def aged(tmp_path):
    """Four stores, last used 40, 30, 20 and 10 days ago, among things that are not ours."""
    cache = StageCache(str(tmp_path / "cache"))
    cache.create()
    for number, stage in enumerate(("ilrma", "em", "ilrma", "em")):
        cache.save(stage, f"{number:032}", dataset())
        os.utime(cache.store(stage, f"{number:032}"), (time.time() - (4 - number) * 864_000,) * 2)
    for name in (
        "notes.txt",
        "em/00/mine.zarr/zarr.json",
        "tmp/mine/file",
        f"../outside/00/{9:032}.zarr/file",
    ):
        files.write_bytes(f"{cache.location}/{name}", b"not ours")
    Path(cache.store("em", f"{8:032}")).symlink_to(tmp_path / "outside")
    for age in (0, 7200):
        partial = Path(cache.location, "tmp", files.partial_name())
        files.write_bytes(f"{partial}/half", str(age).encode())
        os.utime(partial, (time.time() - age,) * 2)
    return cache


def left(cache):
    return sorted(int(Path(store.location).stem) for store in upkeep.stores(cache))


@pytest.mark.parametrize(
    ("conditions", "kept"),
    [
        ([], [0, 1, 2, 3]),
        (["--stage", "em"], [0, 2]),
        (["--older-than", "25d"], [2, 3]),
        (["--stage", "em", "--older-than", "25d"], [0, 2, 3]),
        (["--max-size", "8kB"], [3]),
        (["--max-size", "0B"], []),
    ],
)
def test_prune_takes_what_is_asked_and_nothing_else(cli, aged, tmp_path, conditions, kept):
    assert cli("cache", "prune", tmp_path, *conditions).returncode == 0
    assert left(aged) == kept
    others = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert (others.count(b"not ours"), others.count(b"0"), others.count(b"7200")) == (4, 1, 0)


def test_list_verify_and_a_dry_run(cli, aged, tmp_path):
    assert ["ilrma", "2"] in [
        line.split()[:2] for line in cli("cache", "list", aged.location).stdout.splitlines()
    ]
    assert "Would delete" in cli("cache", "prune", aged.location, "--max-size", "0B", "--dry-run").stdout
    assert left(aged) == [0, 1, 2, 3]
    assert cli("cache", "verify", aged.location).returncode == 0

    damaged, newer = aged.store("em", f"{1:032}"), aged.store("em", f"{3:032}")
    os.remove(f"{damaged}/spectrum/c.0.0")
    root = json.loads(Path(newer, "zarr.json").read_text())
    root["attributes"]["format_version"] = 2
    Path(newer, "zarr.json").write_text(json.dumps(root))
    result = cli("cache", "verify", aged.location)
    assert result.returncode == 1
    assert f"{damaged} is damaged" in result.stdout
    assert f"{newer} has format version 2" in result.stdout
    cli("cache", "prune", aged.location, "--max-size", "0B")
    assert left(aged) == [3]
    assert cli("cache", "prune", tmp_path / "outside", "--max-size", "0B").returncode == 2


def test_zips_on_a_local_disk_are_found_by_the_plain_path(tmp_path):
    cache = StageCache(f"file://{tmp_path}")
    cache.create()
    cache.save("em", KEY, dataset())
    (store,) = upkeep.stores(upkeep.find_cache(str(tmp_path)))
    assert upkeep.problem_with(store) is None
    upkeep.delete(upkeep.find_cache(str(tmp_path)), store)
    assert not cache.holds("em", KEY)
