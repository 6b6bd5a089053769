"""Compute a step that a run did not keep, from the recording and from what the run did keep."""

from dataclasses import replace
from typing import Any

import xarray as xr

from rcscme.errors import InputError
from rcscme.methods import find_method
from rcscme.settings import Settings
from rcscme.signals import Block
from rcscme.steps import Step, Store, in_order, recipe_keys, run_steps
from rcscme.storage.cache.keys import block_key, store_key
from rcscme.storage.cache.labels import Labeller
from rcscme.storage.cache.lean import slim_key
from rcscme.storage.cache.stores import StageCache, read_store
from rcscme.storage.cache.zarr_format import DamagedStoreError
from rcscme.storage.corpus import CorpusOptions, find_corpus
from rcscme.storage.cuts import WHOLE, build_for, read_block
from rcscme.storage.versions import FORMAT_VERSION


def recompute(
    run: dict[str, Any], cache: StageCache, recording_id: str, block: int, content: str, name: str
) -> xr.Dataset:
    """`run` is the ledger's account of the job. Nothing is written."""
    if "corpus" not in run:
        raise InputError("the run was made by an earlier rcscme, and did not note its corpus")
    method = find_method(run["method"])
    settings = method.settings(run["settings"])
    recipes = recipe_keys(in_order(build_for(run.get("cut", WHOLE), method, settings)))
    ran = {(step_name, recipe) for step_name, _, recipe in run["steps"]}
    wanted = next(
        (step for step, recipe in recipes.items() if step.name == name and (name, recipe) in ran), None
    )
    if wanted is None:
        raise InputError("this rcscme computes that step in another way")
    samples = _read_block(run, settings, recording_id, block)
    if samples is None or block_key(samples) != content:
        raise InputError(f"its audio has changed, or has left the corpus {run['corpus']}")
    store = _KeptSteps(cache, {step: store_key(content, recipe) for step, recipe in recipes.items()}, wanted)
    result = run_steps(wanted, samples, store)
    return store.labeller.dataset(wanted, result).assign_attrs(format_version=FORMAT_VERSION)


def _read_block(run: dict[str, Any], settings: Settings, recording_id: str, block: int) -> Block | None:
    # Looking at an output folder must never run a command that a manifest holds.
    options = replace(CorpusOptions(**run["options"]), allow_commands=False)
    recordings = find_corpus(run["corpus"], options).recordings
    if (recording := next((each for each in recordings if each.id == recording_id), None)) is None:
        return None
    return read_block(recording, settings, block)


class _KeptSteps(Store):
    def __init__(self, cache: StageCache, keys: dict[Step, str], wanted: Step) -> None:
        self._cache, self._keys, self._wanted, self.labeller = cache, keys, wanted, Labeller()
        self._needs_factors = any(step.reads_factors for step in keys)

    def load(self, step: Step) -> Any:
        keys = [self._keys[step], *([] if self._needs_factors else [slim_key(self._keys[step])])]
        store = next(filter(None, (self._cache.find(step.stage, key) for key in keys)), None)
        try:
            return (
                None if step is self._wanted or not store else self.labeller.result(step, read_store(store))
            )
        except (FileNotFoundError, DamagedStoreError):
            return None

    def save(self, step: Step, result: Any) -> Any:
        return self.labeller.take(step, result)
