"""Five minutes enhanced as one recording, against the same speech in 10 s clips, and the seams in it.

python -m benchmarks.quality.long_recordings [--method NAME] [--noises cafe babble] [--snr 0]
"""

import argparse
import warnings
from itertools import pairwise

import numpy as np

import rcscme
from benchmarks.common import print_table
from benchmarks.quality.long_scene import NOISES, PAUSE, RATE, long_scene
from rcscme.blocks.joining import plan_blocks
from rcscme.methods import DEFAULT_METHOD
from rcscme.metrics.sdr import SdrMeter
from rcscme.settings import BlockSettings

CLIP = 10 * RATE
HEADER = (
    "noise",
    "SDR, whole",
    "SDR, 10 s clips",
    "pause, out / in",
    "speech level, seams / elsewhere",
    "error, seams / elsewhere",
)


def compare(noise: str, snr_db: float, method: str) -> list[str]:
    mixture, talker = long_scene(noise, snr_db)
    whole = rcscme.enhance(mixture, RATE, method)
    spoken = np.ones(len(talker), bool)
    spoken[PAUSE] = False
    # The clips are spared the pause, where they count as perfectly silent.
    clips = np.zeros_like(whole)
    for start in range(0, len(talker), CLIP):
        if spoken[start]:
            clips[start : start + CLIP] = rcscme.enhance(mixture[start : start + CLIP], RATE, method)

    seams = np.zeros(len(talker), bool)
    for leaving, entering in pairwise(plan_blocks(len(talker), RATE, BlockSettings())):
        seams[entering.start : leaving.stop] = True
    parts = (spoken & seams, spoken & ~seams)
    gains = [whole[part] @ talker[part] / (talker[part] @ talker[part]) for part in parts]
    errors = [np.std((whole - talker)[part]) / np.std((mixture[:, 0] - talker)[part]) for part in parts]
    ratios = (whole[PAUSE].std() / mixture[PAUSE, 0].std(), gains[0] / gains[1], errors[0] / errors[1])
    meter = SdrMeter(talker)
    decibels = (meter.sdr(whole), meter.sdr(clips), *(20 * np.log10(ratios)))
    return [noise, *(f"{value:.1f} dB" for value in decibels)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default=DEFAULT_METHOD)
    parser.add_argument("--noises", nargs="+", choices=NOISES, default=NOISES)
    parser.add_argument("--snr", type=float, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_table(HEADER, (compare(noise, arguments.snr, arguments.method) for noise in arguments.noises))


if __name__ == "__main__":
    main()
