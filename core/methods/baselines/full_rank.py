"""The baselines with full-rank covariances, FastMNMF and MNMF: a start, a fit, and a Wiener estimate."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rcscme.algorithms.ilrma import Separation
from rcscme.algorithms.scm import SpatialModel
from rcscme.algorithms.stft import Spectrogram
from rcscme.algorithms.target_choice import score_images
from rcscme.chain import paper_chain
from rcscme.errors import InputError
from rcscme.methods.baselines.fastmnmf import FastMnmfFit, fastmnmf_start, iterate_fastmnmf
from rcscme.methods.baselines.mnmf import MnmfFit, iterate_mnmf, mnmf_start
from rcscme.settings import AudioSettings, ScmSettings, Settings
from rcscme.signals import Waveform, output_rows, reference_row
from rcscme.steps import Method, Step, keyed

# From a random start, each source has this share in the outputs that are not its own.
RANDOM_START_SHARE = 0.05
# An iteration of MNMF takes over a hundred times as long as one of FastMNMF.
FEWER_ITERATIONS = {"mnmf.iterations": 30}

Fit = FastMnmfFit | MnmfFit


@keyed("random_fastmnmf")
def random_fastmnmf(mixture: Spectrogram, bases: int, seed: int) -> FastMnmfFit:
    return fastmnmf_start(_identities(mixture), RANDOM_START_SHARE, *_random_factors(mixture, bases, seed))


@keyed("random_mnmf")
def random_mnmf(mixture: Spectrogram, bases: int, seed: int) -> MnmfFit:
    channels = len(mixture.channel)
    covariances = np.repeat(_identities(mixture)[:, None] / channels, channels, 1)
    return MnmfFit(covariances, *_random_factors(mixture, bases, seed))


@keyed("fastmnmf_from_ilrma")
def fastmnmf_from_ilrma(separation: Separation, epsilon: float) -> FastMnmfFit:
    return fastmnmf_start(separation.demixing, epsilon, separation.bases, separation.activations)


@keyed("mnmf_from_ilrma")
def mnmf_from_ilrma(separation: Separation, epsilon: float) -> MnmfFit:
    return mnmf_start(np.linalg.inv(separation.demixing), epsilon, separation.bases, separation.activations)


@keyed("fit_fastmnmf")
def fit_fastmnmf(mixture: Spectrogram, start: FastMnmfFit, iterations: int) -> FastMnmfFit:
    return next(iterate_fastmnmf(mixture.spectrogram, start, [iterations]))


@keyed("fit_mnmf")
def fit_mnmf(mixture: Spectrogram, start: MnmfFit, iterations: int) -> MnmfFit:
    return next(iterate_mnmf(mixture.spectrogram, start, [iterations]))


@keyed("inherited_source")
def inherited_source(mixture: Spectrogram, fit: Fit, model: SpatialModel, audio: AudioSettings) -> Waveform:
    """Return the source that started from ILRMA's output for the talker."""
    return _source_waveform(mixture, fit, model.target, audio)


@keyed("chosen_source")
def chosen_source(mixture: Spectrogram, fit: Fit, choice: ScmSettings, audio: AudioSettings) -> Waveform:
    """Return the source that the rule for ILRMA's outputs picks."""
    sources, target = range(len(fit.bases)), choice.target
    if target is None:
        row = reference_row(mixture.channel, audio.reference_channel)
        images = fit.images(mixture.spectrogram, sources, [row])[:, :, 0]
        target = int(np.argmax(score_images(mixture, images, choice.rule)))
    elif target not in sources:
        raise InputError(f"scm.target is {target}, but the sources are 0 to {sources[-1]}. Choose one.")
    return _source_waveform(mixture, fit, target, audio)


def _from_random(begin: Callable[..., Fit], fit: Callable[..., Fit], settings: Settings) -> Step:
    chain = paper_chain(settings)
    draw = {"bases": settings.ilrma.bases, "seed": settings.ilrma.seed}
    fitted = _fitted(fit, chain.stft, Step("start", "em", begin, (chain.stft,), draw, bulky=True), settings)
    return chain.ending("wiener", chosen_source, (chain.stft, fitted), choice=settings.scm)


def _from_ilrma(begin: Callable[..., Fit], fit: Callable[..., Fit], settings: Settings) -> Step:
    chain = paper_chain(settings)
    reads = {"epsilon": settings.mnmf.epsilon}
    start = Step("start", "em", begin, (chain.ilrma,), reads, bulky=True, reads_factors=True)
    inputs = (chain.stft, _fitted(fit, chain.stft, start, settings), chain.scm)
    return chain.ending("wiener", inherited_source, inputs)


def _fitted(fit: Callable[..., Fit], stft: Step, start: Step, settings: Settings) -> Step:
    return Step("em", "em", fit, (stft, start), {"iterations": settings.mnmf.iterations}, slow=True)


METHODS = (
    Method("fastmnmf", "FastMNMF from a random start", partial(_from_random, random_fastmnmf, fit_fastmnmf)),
    Method(
        "ilrma-fastmnmf",
        "FastMNMF started from ILRMA",
        partial(_from_ilrma, fastmnmf_from_ilrma, fit_fastmnmf),
    ),
    Method(
        "mnmf",
        "Multichannel NMF from a random start; slow",
        partial(_from_random, random_mnmf, fit_mnmf),
        FEWER_ITERATIONS,
    ),
    Method(
        "ilrma-mnmf",
        "Multichannel NMF started from ILRMA; slow",
        partial(_from_ilrma, mnmf_from_ilrma, fit_mnmf),
        FEWER_ITERATIONS,
    ),
)


def _source_waveform(mixture: Spectrogram, fit: Fit, source: int, audio: AudioSettings) -> Waveform:
    images = fit.images(mixture.spectrogram, [source], output_rows(mixture.channel, audio))
    return Waveform(mixture.waveform(images[:, 0]))


def _identities(mixture: Spectrogram) -> np.ndarray:
    return np.tile(np.eye(len(mixture.channel), dtype=complex), (len(mixture.frequency), 1, 1))


def _random_factors(mixture: Spectrogram, bases: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    frequencies, channels, frames = mixture.spectrogram.shape
    random = np.random.default_rng(seed)
    return random.uniform(size=(channels, frequencies, bases)), random.uniform(size=(channels, bases, frames))
