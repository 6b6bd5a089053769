"""How much rcscme-plus gains, what each step adds, and how well the blind scores track the truth.

python -m benchmarks.quality [GROUP ...]
"""

import argparse
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from benchmarks.common import print_table, scenes
from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.metrics.blind import NO_TALKER_BELOW
from rcscme.metrics.sdr import SdrMeter, stoi
from rcscme.signals import Block, Enhanced
from rcscme.steps import MemoryStore, Store, run_steps
from tests import mixtures
from tests.mixtures import Scene

SETS = ("simulated", "measured", "varied")
STEPS = ("resolutions", "gate", "refine", "restore")
LENGTHS_S = (0.5, 1, 2, 4, 8, 16)


class Setup(NamedTuple):
    method: str = DEFAULT_METHOD
    changes: Mapping[str, Any] = {}


class Scores(NamedTuple):
    input_sdr: float
    sdr: float
    stoi_gain: float
    blind_snr: float
    confidence: float

    @property
    def sdr_gain(self) -> float:
        return self.sdr - self.input_sdr


DEFAULT = {DEFAULT_METHOD: Setup()}
WITHOUT_A_STEP = {f"`{step}.enabled=false`": Setup(changes={f"{step}.enabled": False}) for step in STEPS}
PAPER = {name: Setup(name) for name in ("rcscme", "rcscme-conventional", "ilrma")}
SEEDS = {f"`ilrma.seed={seed}`": Setup(changes={"ilrma.seed": seed}) for seed in range(3)}


def enhance(block: Block, variant: Setup, store: Store | None = None) -> Enhanced:
    method = find_method(variant.method)
    return run_steps(method.build(method.settings(variant.changes)), block, store)


def measure(group: Iterable[Scene], variants: Mapping[str, Setup]) -> dict[str, list[Scores]]:
    outcomes = defaultdict(list)
    for _, mixture, target, rate in group:
        block, store, meter = Block(mixture, rate), MemoryStore(), SdrMeter(target)
        input_sdr, input_stoi = meter.sdr(mixture[:, 0]), stoi(mixture[:, 0], target, rate)
        for label, variant in variants.items():
            result = enhance(block, variant, store)
            output = result.samples[:, 0]
            gain = stoi(output, target, rate) - input_stoi
            outcomes[label].append(
                Scores(input_sdr, meter.sdr(output), gain, result.input_snr_db, result.confidence)
            )
    return outcomes


def scene_sets() -> dict[str, Iterator[Scene]]:
    return {name: scenes(name) for name in SETS} | {"held out": mixtures.held_out()}


def gains(variants: Mapping[str, Setup]) -> None:
    print("Mean SDR improvement in dB\n")
    columns = {name: measure(group, variants) for name, group in scene_sets().items()}
    rows = []
    for label in variants:
        means = [f"{np.mean([each.sdr_gain for each in column[label]]):.1f}" for column in columns.values()]
        held_out = columns["held out"][label]
        worst, stoi_gain = (
            min(each.sdr_gain for each in held_out),
            np.mean([each.stoi_gain for each in held_out]),
        )
        rows.append([label, *means, f"{worst:.1f}", f"{stoi_gain:+.3f}"])
    print_table(["", *columns, "held out: worst scene", "held out: STOI improvement"], rows)


def kinect() -> None:
    _, mixture, close, rate = mixtures.kinect()
    block, store = Block(mixture, rate), MemoryStore()
    variants = DEFAULT | {label: v for label, v in WITHOUT_A_STEP.items() if "restore" in label} | PAPER
    outputs = {label: enhance(block, variant, store).samples[:, 0] for label, variant in variants.items()}
    rows = (
        (label, f"{stoi(y, close, rate):.3f}")
        for label, y in ({"microphone": mixture[:, 0]} | outputs).items()
    )
    print_table(["Kinect recording", "STOI against the close-talk track"], rows)


def noise_free() -> None:
    outcomes = measure(mixtures.noise_free(), DEFAULT | PAPER)
    sdrs = {label: [outcome.sdr for outcome in each] for label, each in outcomes.items()}
    rows = ((label, f"{np.mean(each):.1f}", f"{min(each):.1f}") for label, each in sdrs.items())
    print_table(["noise-free input", "mean SDR of the output, dB", "worst"], rows)


def lengths() -> None:
    """Each length covers the same audio, in pieces that are enhanced apart and joined."""
    found = defaultdict(list)
    for _, mixture, target, rate in mixtures.long_scenes(max(LENGTHS_S)):
        meter = SdrMeter(target)
        for seconds in LENGTHS_S:
            pieces = np.split(mixture, round(max(LENGTHS_S) / seconds))
            output = np.concatenate([enhance(Block(piece, rate), Setup()).samples[:, 0] for piece in pieces])
            found[seconds].append(meter.sdr(output) - meter.sdr(mixture[:, 0]))
    row = ["mean SDR improvement, dB", *(f"{np.mean(g):.1f}" for g in found.values())]
    print_table(
        ["clip length, s", *map(str, found)], [row, ["worst", *(f"{min(g):.1f}" for g in found.values())]]
    )


def blind() -> None:
    outcomes = [o for group in scene_sets().values() for o in measure(group, DEFAULT)[DEFAULT_METHOD]]
    true_snr, sdr, _, blind_snr, confidence = np.transpose(outcomes)
    alone = [(enhance(Block(x, rate), Setup()), x[:, 0]) for _, x, _, rate in mixtures.noise_alone()]
    levels = [20 * np.log10(result.samples.std() / heard.std()) for result, heard in alone]
    warned, tenth = confidence < NO_TALKER_BELOW, len(sdr) // 10
    found = np.isin(np.argsort(sdr)[:tenth], np.argsort(confidence)[: 2 * tenth])
    faint, ranking = true_snr < -3, scipy.stats.spearmanr(confidence, sdr)[0]

    def count(flags: Any) -> str:
        return f"{np.sum(flags)} of {len(flags)}"

    rows = {
        "input SNR: correlation with the truth": f"{np.corrcoef(blind_snr, true_snr)[0, 1]:.2f}",
        "input SNR: mean error": f"{np.mean(blind_snr - true_snr):+.1f} dB",
        "input SNR: mean absolute error": f"{np.mean(np.abs(blind_snr - true_snr)):.1f} dB",
        "confidence: rank correlation with the output's SDR": f"{ranking:.2f}",
        "worst tenth by SDR that is in the lowest fifth by confidence": count(found),
        "warned: a talker above -3 dB": count(warned[~faint]),
        "warned: a talker below -3 dB": count(warned[faint]),
        "warned: noise alone": count([result.confidence < NO_TALKER_BELOW for result, _ in alone]),
        "noise alone: mean output level": f"{np.mean(levels):.1f} dB",
        "noise alone: highest output level": f"{max(levels):.1f} dB",
    }
    print_table([f"{len(sdr)} scenes", "measured"], rows.items())


GROUPS: dict[str, Callable[[], None]] = {
    "steps": functools.partial(gains, DEFAULT | WITHOUT_A_STEP | PAPER),
    "seeds": functools.partial(gains, SEEDS),
    "kinect": kinect,
    "noise-free": noise_free,
    "lengths": lengths,
    "blind": blind,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; default all")
    names = parser.parse_args().groups or list(GROUPS)
    if unknown := set(names) - set(GROUPS):
        parser.error(f"no group is called {', '.join(sorted(unknown))}")
    for name in names:
        GROUPS[name]()
        print()


if __name__ == "__main__":
    main()
