"""Channels from a second device, and a device's own denoised channel: what is found, and what it costs.

python -m benchmarks.quality.devices [gains] [alarms] [hard] [long] [cost] [--method NAME] [--scenes 4]
    [--seeds 3] [--first-seed 1000]
"""

import argparse
import time
import timeit
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import soundfile

import rcscme
from benchmarks.common import data_folder, print_table, scenes
from rcscme.blocks.joining import plan_blocks
from rcscme.channels.clocks.alignment import IN_DOUBT
from rcscme.channels.reader import BlockReader
from rcscme.methods import find_method
from rcscme.metrics.sdr import SdrMeter
from rcscme.settings import Settings
from rcscme.signals import Block
from tests.core.channels.hard_scenes import COMPACT, RATE, hard_scenes
from tests.faults import denoised, drifting, slipped, taken_in

SECOND_DEVICE = [2, 3]
UNCHECKED = {"microphones.align": False, "microphones.drop_processed": False}
# Each takes the audio and the sample at which a slip happens.
FAULTS = {
    "drift of 5 ppm": lambda audio, at: drifting(audio, SECOND_DEVICE, 5),
    "drift of 20 ppm": lambda audio, at: drifting(audio, SECOND_DEVICE, 20),
    "drift of 200 ppm": lambda audio, at: drifting(audio, SECOND_DEVICE, -200),
    "offset of 250 ms": lambda audio, at: drifting(audio, SECOND_DEVICE, 0, RATE // 4),
    "slip of 2 samples": lambda audio, at: slipped(audio, SECOND_DEVICE, at, 2),
    "slip of 2 ms": lambda audio, at: slipped(audio, SECOND_DEVICE, at, 32),
    "slip of 200 ms": lambda audio, at: slipped(audio, SECOND_DEVICE, at, 3200),
    "2 ms, 0.15 s from the start": lambda audio, at: slipped(audio, SECOND_DEVICE, 2400, 32),
    "2 ms, 0.15 s from the end": lambda audio, at: slipped(audio, SECOND_DEVICE, len(audio) - 2400, 32),
    "2 ms, 0.05 s from the start": lambda audio, at: slipped(audio, SECOND_DEVICE, 800, 32),
    "50 ppm and 5 ms": lambda audio, at: slipped(drifting(audio, SECOND_DEVICE, 50), SECOND_DEVICE, at, -80),
    "denoised channel": lambda audio, at: np.c_[denoised(audio), audio],
}


def gains(arguments: argparse.Namespace) -> None:
    measured, random = list(scenes("measured")), np.random.default_rng(0)
    synchronous, alone, corrected, uncorrected = [], [], defaultdict(list), defaultdict(list)
    for index in range(arguments.scenes):
        _, mixture, target, _ = measured[(2 + index * len(measured) // arguments.scenes) % len(measured)]
        meter, at = SdrMeter(target), int(random.uniform(0.1, 0.9) * len(mixture))
        synchronous.append(meter.sdr(rcscme.enhance(mixture, RATE, arguments.method)))
        alone.append(meter.sdr(rcscme.enhance(mixture[:, :2], RATE, arguments.method)))
        for name, fault in FAULTS.items():
            faulty = fault(mixture, at)
            for results, changes in ((corrected, {}), (uncorrected, UNCHECKED)):
                output = rcscme.enhance(faulty, RATE, arguments.method, settings=changes)
                results[name].append(meter.sdr(output))
    print(f"SDR: {np.mean(synchronous):.1f} dB synchronous, {np.mean(alone):.1f} dB first device alone.")
    header = ["fault", "SDR unchecked", "SDR checked", "worst against synchronous", "against first device"]
    rows = (
        [name, *(f"{np.mean(each):.1f}" for each in (uncorrected[name], values))]
        + [f"{np.min(np.subtract(values, rival)):+.1f}" for rival in (synchronous, alone)]
        for name, values in corrected.items()
    )
    print_table(header, rows)


def alarms(arguments: argparse.Namespace) -> None:
    counts = defaultdict(lambda: np.zeros(3, int))
    for name, audio in _synchronous(_seeds(arguments)):
        # Labelled meetings are read in longer stretches than blocks.
        for block in [*_blocks(audio), *([taken_in(audio[: 45 * RATE])] if name == "meetings" else [])]:
            counts[name] += 1, bool(set(block.notes) - {IN_DOUBT}), IN_DOUBT in block.notes
            if block.key_parts:
                print(f"{name}: {'; '.join(block.notes)}")
    header = ["synchronous recordings", "blocks", "changed", "only noted"]
    print_table(header, ([name, *n] for name, n in counts.items()))


def hard(arguments: argparse.Namespace) -> None:
    """How often a real fault is corrected in the scenes that resemble one."""
    counts, losses = defaultdict(lambda: np.zeros(5, int)), []
    for array, kind, mixture, target in (
        each for seed in _seeds(arguments) for each in hard_scenes(data_folder(), seed)
    ):
        second = list(range(mixture.shape[1] // 2, mixture.shape[1]))
        faulty = drifting(mixture, second, 20), slipped(mixture, second, 70_000, 32)
        drift, slip = ("".join(taken_in(each).notes) for each in faulty)
        counts[kind.split(",")[0]] += (
            1,
            *("clock drift" in drift, IN_DOUBT in drift),
            *("a slip" in slip, IN_DOUBT in slip),
        )
        if kind == "one talker, 5 dB" and array not in COMPACT and "clock drift" in drift:
            outputs = (rcscme.enhance(each, RATE, arguments.method) for each in (mixture, faulty[0]))
            losses.append(np.diff([SdrMeter(target).sdr(output) for output in outputs])[0])
    header = ["scene", "recordings", "20 ppm corrected", "only noted", "slip of 2 ms corrected", "only noted"]
    print_table(header, ([kind, *values] for kind, values in counts.items()))
    print("Corrected drift in wide arrays, dB against synchronous:", np.sort(losses).round(1))


def long(arguments: argparse.Namespace) -> None:
    """A minute of a recording whose second device has drifted for hours before it."""
    parts = list(scenes("measured"))[1::3][:7]
    mixture, target = (np.concatenate([part[column] for part in parts]) for column in (1, 2))
    cases = {"synchronous": mixture, "first device alone": mixture[:, :2]}
    for hours in (0, 2, 8):
        gathered = round(hours * 3600 * 100e-6 * RATE)
        cases[f"100 ppm, after {hours} h"] = drifting(mixture, SECOND_DEVICE, 100, gathered)
    meter = SdrMeter(target)
    outputs = ((name, rcscme.enhance(audio, RATE, arguments.method)) for name, audio in cases.items())
    print_table(["a minute", "SDR"], ([name, f"{meter.sdr(output):.1f}"] for name, output in outputs))


def cost(arguments: argparse.Namespace) -> None:
    seconds = defaultdict(lambda: np.zeros(2))
    for _, mixture, _, _ in [*list(scenes("measured"))[::6], *list(scenes("varied"))[:8]]:
        calls = (
            lambda mixture=mixture: list(_blocks(mixture)),
            lambda mixture=mixture: rcscme.enhance(mixture, RATE, arguments.method, settings=UNCHECKED),
        )
        times = [min(timeit.repeat(call, timer=time.process_time, number=1, repeat=2)) for call in calls]
        seconds[mixture.shape[1]] += times
    rows = ([channels, f"{check / rest:.1%}"] for channels, (check, rest) in sorted(seconds.items()))
    print_table(["channels", "CPU time added on healthy scenes"], rows)


def _seeds(arguments: argparse.Namespace) -> range:
    return range(arguments.first_seed, arguments.first_seed + arguments.seeds)


def _synchronous(seeds: range) -> Iterator[tuple[str, np.ndarray]]:
    data = data_folder()
    for pattern in ("scenes/*/mixture/*.flac", "recognition/*/mixture/*.flac", "meetings/*.flac"):
        yield from ((pattern.split("/")[0], soundfile.read(path)[0]) for path in sorted(data.glob(pattern)))
    yield "kinect", np.stack([soundfile.read(path)[0] for path in sorted(data.glob("kinect/*_c?.wav"))], 1)
    for seed in seeds:
        yield from (
            (f"{kind.split(',')[0]}, {'compact' if array in COMPACT else 'wide'} array", mixture)
            for array, kind, mixture, _ in hard_scenes(data_folder(), seed)
        )


def _blocks(audio: np.ndarray) -> Iterator[Block]:
    block_reader = BlockReader(lambda start, stop: audio[start:stop], *audio.shape, RATE, Settings())
    return map(block_reader.block, plan_blocks(len(audio), RATE, Settings().blocks))


def main() -> None:
    parts = {part.__name__: part for part in (gains, alarms, hard, long, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--method", default="rcscme-plus", type=lambda name: find_method(name).name)
    parser.add_argument("--scenes", type=int, default=4, help="how many of the measured scenes, for gains")
    parser.add_argument("--seeds", type=int, default=3, help="how many sets of 36 hard scenes")
    parser.add_argument("--first-seed", type=int, default=1000, help="400 to 609 set the thresholds")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.parts or parts:
        parts[name](arguments)
        print()


if __name__ == "__main__":
    main()
