"""Why ILRMA scores below the paper's 6 dB: python -m benchmarks.quality.ilrma_gap

One thing changes at a time, on 16 scenes: four noises x four talkers, with the directions in rotation.
The reference picks the output, so that a wrong choice cannot hide an effect.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.common import data_folder, print_table
from rcscme.algorithms.em import estimate_variances
from rcscme.algorithms.ilrma import ilrma, separate
from rcscme.algorithms.scm import spatial_model
from rcscme.algorithms.stft import Spectrogram, stft
from rcscme.algorithms.target_choice import output_images
from rcscme.chain import paper_chain, wiener_waveform
from rcscme.flows.experiment.grid import NOISES
from rcscme.flows.experiment.trials import Estimate
from rcscme.flows.simulation.scenes import Materials, Simulation
from rcscme.kernels.matrices import covariance
from rcscme.metrics.sdr import SdrMeter
from rcscme.settings import Settings
from rcscme.signals import Block
from rcscme.simulation import SceneSettings, mix
from rcscme.steps import run_steps


def whitening(x: np.ndarray, talker: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance(x))
    return (vectors / np.sqrt(np.maximum(values, 1e-12 * values[:, -1:]))[:, None]).conj().mT[:, ::-1]


def best_snr(x: np.ndarray, talker: np.ndarray) -> np.ndarray:
    """The generalised eigenvectors of the true talker against the mixture, the largest first."""
    white = whitening(x, talker)
    return np.linalg.eigh(white @ covariance(talker) @ white.conj().mT)[1].conj().mT[:, ::-1] @ white


@dataclass(frozen=True)
class Condition:
    name: str
    scene: dict[str, Any] = field(default_factory=dict)
    changes: dict[str, Any] = field(default_factory=dict)
    dry_reference: bool = False
    start: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    iterate: bool = True


CONDITIONS = (
    Condition("as in the experiment"),
    Condition("reference: the dry speech", dry_reference=True),
    Condition("room: anechoic", {"t60_s": 0}),
    Condition("room: T60 0.1 s", {"t60_s": 0.1}),
    Condition("room: T60 0.3 s", {"t60_s": 0.3}),
    Condition("room: talker at 0.5 m", {"talker_m": 0.5}),
    Condition("room: microphones 5 cm apart", {"spacing_m": 0.05}),
    Condition("room: array in the exact middle", {"offset_m": (0, 0)}),
    Condition("sources: no high-pass", {"lowest_hz": 0}),
    Condition("start: another seed", changes={"ilrma.seed": 1}),
    Condition("start: principal components", start=whitening),
    Condition("start: the best-SNR demixing (uses the reference)", start=best_snr),
    Condition("that demixing itself, no ILRMA (uses the reference)", start=best_snr, iterate=False),
    Condition("ILRMA: 200 iterations", changes={"ilrma.iterations": 200}),
    Condition("ILRMA: 2 bases", changes={"ilrma.bases": 2}),
    Condition("STFT: 128 ms window", changes={"stft.window_ms": 128}),
)


@functools.lru_cache(maxsize=1)
def simulation(settings: SceneSettings) -> Simulation:
    return Simulation(
        Materials(str(data_folder() / "speech"), str(data_folder() / "noise")), settings, NOISES
    )


def improvements(condition: Condition) -> Iterator[tuple[float, float]]:
    """Of ILRMA and of rcscme, on each scene."""
    world = simulation(SceneSettings().updated({"talkers": 4, **condition.scene}))
    settings = Settings().updated(condition.changes)
    for noise, talker in np.ndindex(4, 4):
        scene = world.scenes[16 * noise + 4 * talker + (noise + talker) % 4]
        image, diffuse = world.images(scene)
        samples, target = mix(image, diffuse, 0)
        meter = SdrMeter(world.dry_speech(scene) if condition.dry_reference else target)
        mixture = run_steps(paper_chain(settings).stft, Block(samples, world.settings.sample_rate))
        x, demixing = mixture.spectrogram, demix(mixture, image, condition, settings)
        each = [meter.sdr(output) for output in mixture.waveform(output_images(x, demixing, 0))]
        model = spatial_model(x, demixing, int(np.argmax(each)), np.array(each))
        variances = estimate_variances(mixture, model, settings.em)
        extracted = wiener_waveform(mixture, model, variances, settings.audio).samples[0]
        before = meter.sdr(samples[:, 0])
        yield max(each) - before, meter.sdr(extracted) - before


def demix(mixture: Spectrogram, image: np.ndarray, condition: Condition, settings: Settings) -> np.ndarray:
    if condition.start is None:
        return separate(mixture, settings.ilrma).demixing
    x = mixture.spectrogram
    start = condition.start(x, stft(np.ascontiguousarray(image.T), mixture.window, mixture.shift))
    if not condition.iterate:
        return start
    (frequencies, channels, frames), rank = x.shape, settings.ilrma.bases
    random = np.random.default_rng(settings.ilrma.seed)
    factors = (
        random.uniform(size=(channels, frequencies, rank)),
        random.uniform(size=(channels, rank, frames)),
    )
    return ilrma(x, start, *factors, settings.ilrma.iterations).demixing


def rows() -> Iterator[list[str]]:
    base = None
    for condition in CONDITIONS:
        demixed, extracted = map(Estimate, np.array(list(improvements(condition))).T)
        base = base or demixed
        change = demixed - base
        paired = ["", ""] if demixed is base else [f"{change.mean:+.1f}", f"{change.margin:.1f}"]
        yield [condition.name, f"{demixed.mean:.1f}", *paired, f"{extracted.mean:.1f}"]


if __name__ == "__main__":
    print_table(("condition", "`ilrma`", "its paired change", "± (95 %)", "`rcscme`"), rows())
