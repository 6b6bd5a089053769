"""What a broken microphone costs, against leaving it out by hand; and what the screening costs in time.

python -m benchmarks.quality.broken_channels [--method NAME] [--scenes 4]
"""

import argparse
import time
import timeit
import warnings

import numpy as np

import rcscme
from benchmarks.common import print_table, scenes
from rcscme.channels.prepare import prepare
from rcscme.methods import DEFAULT_METHOD
from rcscme.metrics.sdr import SdrMeter
from rcscme.settings import InputSettings
from rcscme.signals import Block
from tests.faults import CHANNEL_FAULTS, COPY_FAULTS, broken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default=DEFAULT_METHOD)
    parser.add_argument("--scenes", type=int, default=4, help="how many of the measured scenes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    measured = list(scenes("measured"))
    changes = {fault: [] for fault in CHANNEL_FAULTS | COPY_FAULTS}
    for index in range(arguments.scenes):
        _, mixture, target, rate = measured[index * len(measured) // arguments.scenes]
        # The reference microphone breaks in the first scene, the next one in the second, and so on.
        meter, channel = SdrMeter(target), index % mixture.shape[1]
        left_out = meter.sdr(rcscme.enhance(np.delete(mixture, channel, 1), rate, arguments.method))
        for fault, values in changes.items():
            output = rcscme.enhance(broken(mixture, fault, channel, index), rate, arguments.method)
            values.append(meter.sdr(output) - left_out)
    print_table(
        ["fault", "mean SDR against leaving it out (dB)", "worst (dB)"],
        ([fault, f"{np.mean(values):+.2f}", f"{min(values):+.2f}"] for fault, values in changes.items()),
    )

    calls = (
        lambda: prepare(Block(mixture, rate), InputSettings()),
        lambda: rcscme.enhance(mixture, rate, arguments.method),
    )
    screening, whole = (min(timeit.repeat(call, timer=time.process_time, number=1)) for call in calls)
    print(f"\nScreening a healthy scene: {1000 * screening:.1f} ms, {screening / whole:.1%} of enhancing it.")


if __name__ == "__main__":
    main()
