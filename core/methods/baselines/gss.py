"""Guided source separation (Boeddeker et al. 2018), the usual baseline for meetings."""

from dataclasses import replace

import numpy as np

from rcscme.algorithms import beamformers
from rcscme.algorithms.stft import Spectrogram
from rcscme.chain import last_step
from rcscme.kernels.matrices import multiply
from rcscme.meetings.graphs import front_end, masking_steps
from rcscme.meetings.masks import Labels, Masks, gss_masks
from rcscme.meetings.turn_audio import Excerpt, TurnAudio, turn_audio
from rcscme.settings import AudioSettings, Settings
from rcscme.signals import Signal, Waveform, output_rows
from rcscme.steps import Method, Step, keyed

GSS_WPE = {"floor": 1e-6, "early_taps": 1.0}
UNGUIDED = "gss was given no turns, so it took the loudest sound for one talker: give them with --rttm"


def _build_guided(settings: Settings) -> Step:
    inputs = masking_steps(settings, gss_masks, GSS_WPE)
    return Step("audio", "audio", gss_beams, inputs, {"audio": settings.audio}, slow=True)


@keyed("gss_beams")
def gss_beams(
    signal: Signal, mixture: Spectrogram, labels: Labels, masks: Masks, audio: AudioSettings
) -> TurnAudio:
    def estimate(excerpt: Excerpt) -> np.ndarray:
        own, mask = excerpt.spectra[:, :, excerpt.turn], excerpt.masks[excerpt.talker, :, excerpt.turn]
        return excerpt.samples(gss_beam(own, mask, excerpt.rows, excerpt.spectra))

    return turn_audio(signal, mixture, labels, masks, audio, estimate)


def gss_beam(fitted: np.ndarray, mask: np.ndarray, rows: list[int], spectra: np.ndarray) -> np.ndarray:
    """Pass `spectra` through the normalised MVDR beamformer of the frames `fitted`."""
    speech, rest = beamformers.covariances(fitted, mask)
    return multiply(
        beamformers.blind_analytic_normalisation(beamformers.souden_mvdr(speech, rest)[:, rows], rest),
        spectra,
    )


def _build_unguided(settings: Settings) -> Step:
    signal, mixture = front_end(settings, GSS_WPE)
    reads = {"iterations": settings.turns.iterations, "audio": settings.audio}
    estimate = Step("beam", "audio", lone_talker, (signal, mixture), reads, slow=True)
    noted = Step("noted", "audio", note_unguided, (signal,), bulky=True)
    return last_step(noted, estimate, settings)


@keyed("gss_lone_talker")
def lone_talker(signal: Signal, mixture: Spectrogram, iterations: int, audio: AudioSettings) -> Waveform:
    """Extract one talker, whose turn is the segment or else the whole block."""
    length = mixture.length + sum(signal.silences[1::2]) - sum(signal.silences[::2])
    everything = np.array([[0, length, 0]])
    mask = gss_masks(signal, mixture, Labels(everything, everything, length), iterations).masks[0]
    spectra, turn = mixture.spectrogram, mixture.frames_of(slice(*mixture.segment or (0, mixture.length)))
    output = gss_beam(spectra[:, :, turn], mask[:, turn], output_rows(signal.channel, audio), spectra)
    return Waveform(mixture.waveform(output))


@keyed("note_unguided")
def note_unguided(signal: Signal) -> Signal:
    return signal if signal.obstacle else replace(signal, notes=(*signal.notes, UNGUIDED))


GSS = Method(
    "gss",
    "Guided source separation, the usual baseline for meetings; wants the talkers' turns",
    _build_unguided,
    {
        "wpe.enabled": True,
        "wpe.taps": 10,
        "turns.wpe_iterations": 3,
        "turns.iterations": 20,
    },
    turns=_build_guided,
)
