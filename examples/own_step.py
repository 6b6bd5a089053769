"""A step of your own between ILRMA and the EM: python own_step.py CORPUS OUTPUT"""

import sys

import xarray as xr

# rcscme comes first, as importing it turns off Prefect's usage reports.
from rcscme.tasks import Handle, em, evaluate, ilrma, load, scm, stft, write_audio

# isort: split
from prefect import flow


@flow
def with_own_step(corpus: str, output: str) -> Handle:
    demixed = ilrma(stft(load(corpus, output, method="rcscme")))
    for name in demixed.ids:
        for block in range(0 if name in demixed.failed else demixed.open(name).attrs["blocks"]):
            data = demixed.open(name, block)  # an xarray.Dataset
            demixed = demixed.replace(name, smooth_lowest_bins(data), block)
    return evaluate(write_audio(em(scm(demixed))))


def smooth_lowest_bins(data: xr.Dataset, lowest_hz: float = 100.0) -> xr.Dataset:
    """Give the bins below the voice, where ILRMA has little to go by, the demixing of the bin above them."""
    above = data.demixing.sel(frequency=lowest_hz, method="nearest", drop=True)
    return data.assign(demixing=data.demixing.where(data.frequency >= lowest_hz, above))


if __name__ == "__main__":
    for row in with_own_step(*sys.argv[1:]).rows:
        print(row["id"], row["status"], row["output"] or row["message"])
