"""Fetch, enhance and publish: python fetch_enhance_publish.py SOURCE WORK DESTINATION

SOURCE and DESTINATION are folders or fsspec URLs, such as s3://audio/raw.
"""

import sys
from pathlib import Path

import fsspec

# rcscme comes first, as importing it turns off Prefect's usage reports.
from rcscme.flows.scheduled import FailedSummary, enhance_corpus

# isort: split
from prefect import flow, task


@flow(log_prints=True)
def nightly(source: str, work: str, destination: str) -> list[str]:
    paths = fetch(source, f"{work}/input")
    try:
        summary = enhance_corpus(paths, f"{work}/output", method="rcscme-wpe")
    except FailedSummary as error:  # one bad file must not hold back the others
        summary = error
        print(f"Not enhanced: {summary.failed}")
    return publish([row["output"] for row in summary.rows if row["output"]], f"{work}/output", destination)


@task(retries=3, retry_delay_seconds=10)
def fetch(source: str, folder: str) -> list[str]:
    """Copy the audio files that are new, and list them all."""
    storage, root = fsspec.url_to_fs(source)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for remote in storage.glob(f"{root}/*.wav") + storage.glob(f"{root}/*.flac"):
        local = Path(folder, Path(remote).name)
        if not local.exists() or local.stat().st_size != storage.size(remote):
            storage.get_file(remote, local)
    return sorted(map(str, Path(folder).iterdir()))


@task(retries=3, retry_delay_seconds=10)
def publish(names: list[str], folder: str, destination: str) -> list[str]:
    published = [f"{destination}/{name}" for name in names]
    for name, location in zip(names, published, strict=True):
        with fsspec.open(location, "wb") as file:
            file.write(Path(folder, name).read_bytes())
    return published


if __name__ == "__main__":
    print(*nightly(*sys.argv[1:]), sep="\n")
