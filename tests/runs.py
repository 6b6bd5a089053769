"""Small corpora, and what a run made of them."""

import csv
import json
from pathlib import Path

import soundfile
from prefect.task_runners import ThreadPoolTaskRunner

from rcscme.flows.command import run_corpus
from rcscme.flows.run import Watcher
from rcscme.tasks.request import Request
from rcscme.tasks.work import BlockWork, CacheStore
from tests.scenes import scene

RATE = 16000


class Listener(Watcher):
    """Keeps what a run says of its plan."""

    text = ""

    def surveyed(self, recordings, pending, notes):
        self.text += "\n".join(notes)


def make_corpus(folder, count=3, seconds=1.5, first_seed=0):
    """Writes folder/mixture/N.wav and folder/target/N.wav, and returns the first of the two folders."""
    for seed in range(first_seed, first_seed + count):
        for kind, samples in zip(("mixture", "target"), scene(seed, seconds), strict=True):
            (folder / kind).mkdir(parents=True, exist_ok=True)
            soundfile.write(folder / kind / f"{seed}.wav", samples, RATE, subtype="FLOAT")
    return folder / "mixture"


def run(corpus, output, watcher=None, **options):
    """Run the flow, and return what run.json holds. Without a cluster, its tasks run in this process."""
    request = Request(str(corpus), str(output), **{"method": "rcscme", "report": False, **options})
    runner = None if request.cluster or request.workers else ThreadPoolTaskRunner(1)
    return run_corpus(request, watcher or Watcher(), runner).summary


def summary(output):
    return json.loads((output / "run.json").read_text())


def computed(facts):
    """The stages that computed anything, with for how many recordings."""
    return {stage: hits["computed"] for stage, hits in facts["stages"].items() if hits["computed"]}


def rows(output):
    with open(output / "results.csv", encoding="utf-8-sig", newline="") as file:
        return {row["id"]: row for row in csv.DictReader(file)}


def audio(output):
    """Every file below audio/, hidden ones too, as bytes."""
    folder = output / "audio"
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stores(output, stage):
    return sorted(Path(output, "cache", stage).glob("*/*.zarr"))


def cache_store(job, content):
    """The job's cache, for a block that belongs to no recording."""
    return CacheStore(BlockWork(None, job, None, content, is_one_of_several=False))
