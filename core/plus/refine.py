"""Second passes that are guided by a first estimate of the talker."""

import numpy as np

from rcscme.chain import wiener_waveform
from rcscme.em import estimate_variances
from rcscme.scm import spatial_model
from rcscme.settings.paper import EmSettings, StftSettings
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, Waveform, output_rows, reference_row
from rcscme.stft import Spectrogram, framing, istft, stft

TINY = 1e-12


def smooth(power: np.ndarray) -> np.ndarray:
    """The mean over 3 x 3 neighbours in (frequency, frame)."""
    padded = np.pad(power, 1, mode="edge")
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 9


def refine(mixture: Spectrogram, guide: Waveform, em: EmSettings, audio: AudioSettings) -> Waveform:
    x = mixture.spectrogram
    row = reference_row(mixture.channel, audio.reference_channel)
    speech = stft(guide.samples[[row if audio.all_channels else 0]], mixture.window, mixture.shift)[:, 0]
    power = np.abs(speech) ** 2
    mask = (power / (power + smooth(np.abs(x[:, row] - speech) ** 2) + TINY))[:, None].astype(float)
    noise = (x * (1 - mask) ** 2) @ x.conj().mT
    noise += (1e-7 * np.trace(noise, axis1=1, axis2=2).real[:, None, None] + TINY) * np.eye(x.shape[1])
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    vectors = np.linalg.eigh(whiten @ (x * mask) @ x.conj().mT @ whiten.conj().mT)[1]
    model = spatial_model(x, vectors[:, :, ::-1].conj().mT @ whiten, 0, np.zeros(x.shape[1]))
    again = wiener_waveform(mixture, model, estimate_variances(mixture, model, em), audio)
    return Waveform((guide.samples + again.samples) / 2)


def restore(signal: Signal, estimate: Waveform, audio: AudioSettings) -> Waveform:
    window, shift = framing(StftSettings(64, 16, "hann"), signal.sample_rate)
    removed = stft(signal.samples[output_rows(signal.channel, audio)] - estimate.samples, window, shift)
    speech = smooth((np.abs(stft(estimate.samples, window, shift)) ** 2).mean(1)) + TINY
    power = (np.abs(removed) ** 2).mean(1) + TINY
    floor = power.mean(1, keepdims=True) / 2
    leak = floor / speech.mean(1, keepdims=True)
    for _ in range(10):
        inverse = 1 / (floor + leak * speech)
        excess = power * inverse * inverse
        floor *= excess.sum(1, keepdims=True) / inverse.sum(1, keepdims=True)
        leak *= (excess * speech).sum(1, keepdims=True) / (inverse * speech).sum(1, keepdims=True)
    gain = (leak * speech / (floor + leak * speech)) ** 2
    return Waveform(estimate.samples + istft(removed * gain[:, None], window, shift, signal.samples.shape[1]))
