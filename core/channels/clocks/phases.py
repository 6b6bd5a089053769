"""A device's clock, and the phases between channels from which it is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

Pairs = Sequence[tuple[int, int]]  # of rows

FRAME_SECONDS = 0.128
BAND_HZ = (100, 4000)
BINS_PER_BAND = 16
# The share of each band's frames that counts as background: the noise and the tails of the reverberation.
BACKGROUND_SHARE = 0.4
STEADY_DB = 3.0
BATCH_FRAMES = 32  # stay in the cache while they are cut out, windowed and transformed


@dataclass(frozen=True)
class Clock:
    """What the first device has at sample n, the other has at n + delays(n)."""

    drift: float = 0.0
    slips: tuple[float, ...] = ()  # the samples at which the offset changes, in order
    offsets: tuple[float, ...] = (0.0,)  # before the first slip, and after each

    def pieces(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.slips, times, side="right")

    def delays(self, times: np.ndarray) -> np.ndarray:
        return np.array(self.offsets)[self.pieces(times)] + self.drift * times

    def lost(self) -> list[float]:
        """Count the samples that the other device missed at each slip."""
        return np.maximum(-np.diff(self.offsets), 0).tolist()

    def shifted(self, samples: float, start: float = -np.inf) -> "Clock":
        """Add a delay from the sample `start` on."""
        slips = self.slips if start == -np.inf else tuple(sorted({*self.slips, start}))
        firsts = np.array([-np.inf, *slips])
        offsets = np.array(self.offsets)[self.pieces(firsts)] + samples * (firsts >= start)
        return replace(self, slips=slips, offsets=tuple(offsets.tolist()))

    def without_slips_under(self, samples: float) -> "Clock":
        kept = np.flatnonzero(np.abs(np.diff(self.offsets)) >= samples).tolist()
        offsets = (self.offsets[0], *(self.offsets[index + 1] for index in kept))
        return replace(self, slips=tuple(self.slips[index] for index in kept), offsets=offsets)


@cache
def _window(size: int) -> np.ndarray:
    return np.hanning(size).astype(np.float32)


class Phases:
    """The short-time phases of (channel, sample) audio: a block with `margin` more samples on each side."""

    def __init__(self, samples: np.ndarray, sample_rate: int, margin: int = 0) -> None:
        self.samples, self.sample_rate, self.margin = samples, sample_rate, margin
        self.length = samples.shape[1] - 2 * margin
        self.size = size = scipy.fft.next_fast_len(round(FRAME_SECONDS * sample_rate), real=True)
        self.hop = size // 2
        self.times = np.arange(0, self.length - size + 1, self.hop) + size // 2  # the frames' middles
        low, high = (round(min(edge / sample_rate, 0.45) * size) for edge in BAND_HZ)
        self.band = slice(low, high - (high - low) % BINS_PER_BAND)
        self.radians = (2 * np.pi / size * np.arange(size)[self.band]).astype(np.float32)  # for each sample
        self._window = _window(size)
        self._unshifted: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._others: dict[tuple[int, ...], Phases] = {}

    def at(self, times: np.ndarray) -> "Phases":
        """Give the phases of the frames around these samples instead."""
        key = tuple(times.tolist())
        if key not in self._others:  # neighbouring pairs share a channel's frames
            self._others[key] = Phases(self.samples, self.sample_rate, self.margin)
            self._others[key].times = times
        return self._others[key]

    def cross(self, pairs: Pairs, delays: np.ndarray) -> np.ndarray:
        """Give (pair, frame, bin) unit phase differences, with each second channel read `delays` later."""
        later = {second: self._delayed(second, delays) for second in {second for _, second in pairs}}
        cross = np.empty((len(pairs), len(self.times), len(self.radians)), np.complex64)
        for own, (first, second) in zip(cross, pairs, strict=True):
            np.conjugate(self._analysed(first)[0], out=own)
            own *= later[second]
        return cross

    def levels_db(self, channel: int) -> np.ndarray:
        """Give a channel's level by (frame, band)."""
        return self._analysed(channel)[1]

    def background(self, channel: int) -> np.ndarray:
        """Mark the quiet moments of each band, as (frame, bin)."""
        levels = self.levels_db(channel)
        limit = np.sort(levels, 0)[int(BACKGROUND_SHARE * len(levels))]
        return np.repeat(levels <= limit, BINS_PER_BAND, 1)

    def steady(self, channel: int) -> np.ndarray:
        """Mark the bins whose background is a floor of steady noise, and so holds little speech."""
        levels = np.sort(self.levels_db(channel), 0)
        low, high = (levels[int(share * len(levels))] for share in (0.05, BACKGROUND_SHARE))
        return np.repeat(high - low < STEADY_DB, BINS_PER_BAND)

    def turns(self, delays: np.ndarray) -> np.ndarray:
        """Give the factors that read a spectrum so many samples later, for each delay and bin."""
        angles = np.multiply.outer(np.asarray(delays, np.float32), self.radians)
        factors = np.empty(angles.shape, np.complex64)
        factors.real, factors.imag = np.cos(angles), np.sin(angles)
        return factors

    def correlation(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the real part of sum(spectra * turns(lag)) on a grid of lags, and those lags."""
        points = scipy.fft.next_fast_len(4 * self.band.stop, real=True)
        whole = np.zeros((*spectra.shape[:-1], points // 2 + 1), np.complex64)
        whole[..., self.band] = spectra
        return scipy.fft.irfft(whole, points) * (points / 2), scipy.fft.fftfreq(points, 1 / self.size)

    def excerpt(self, channel: int, start: int, stop: int) -> np.ndarray:
        """Cut out samples that are counted from the block's start, with zeros where there is no audio."""
        start, stop = start + self.margin, stop + self.margin
        held = self.samples[channel, max(start, 0) : max(stop, 0)]
        if len(held) == stop - start:
            return held
        before = min(max(-start, 0), stop - start)
        return np.pad(held, (before, stop - start - before - len(held)))

    def _analysed(self, channel: int) -> tuple[np.ndarray, np.ndarray]:
        if channel not in self._unshifted:
            spectra = self._spectra(channel, np.zeros(len(self.times), int))
            magnitude = np.abs(spectra) + np.float32(1e-12)
            levels = 20 * np.log10(np.einsum("tbf->tb", magnitude.reshape(len(spectra), -1, BINS_PER_BAND)))
            spectra *= 1 / magnitude
            self._unshifted[channel] = spectra, levels
        return self._unshifted[channel]

    def _delayed(self, channel: int, delays: np.ndarray) -> np.ndarray:
        if not delays.any():
            return self._analysed(channel)[0]
        whole = np.rint(delays).astype(int)
        spectra = self._spectra(channel, whole)
        return spectra * (1 / (np.abs(spectra) + np.float32(1e-12))) * self.turns(delays - whole)

    def _spectra(self, channel: int, shifts: np.ndarray) -> np.ndarray:
        starts = self.times - self.size // 2 + shifts
        heard = self.excerpt(channel, starts.min(), starts.max() + self.size)
        windows, starts = sliding_window_view(heard, self.size), starts - starts.min()
        spectra = np.empty((len(starts), len(self.radians)), np.complex64)
        for first in range(0, len(starts), BATCH_FRAMES):
            frames = windows[starts[first : first + BATCH_FRAMES]]
            # A frame that stands still must give no phase at all, or two of them would seem to agree.
            frames -= frames[:, :1].copy()
            frames *= self._window
            spectra[first : first + BATCH_FRAMES] = scipy.fft.rfft(frames)[:, self.band]
        return spectra
