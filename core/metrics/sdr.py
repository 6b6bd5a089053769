"""Scores of an estimate against the talker alone. One that cannot be had is absent, never a stand-in."""

import math
import warnings
from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from rcscme.errors import InputError

_RATIOS = ("sdr", "sdr_improvement", "sir", "sar", "si_sdr", "si_sdr_improvement")
SCORE_NAMES = (*_RATIOS, "stoi", "stoi_improvement")
TAPS = 512  # of the filter that BSS Eval forgives
LIMIT_DB = 100.0  # beyond this a ratio measures rounding error
PIECE_SAMPLES = 2**20  # the most that is held at once
STOI_FRAME_SECONDS = 0.0256
STOI_RANGE = 1e-4  # STOI skips frames 40 dB below the loudest
STOI_SHORTEST_SECONDS = 0.4

Reader = Callable[[int, int], tuple[np.ndarray, np.ndarray, np.ndarray | None]]


class SdrMeter:
    """BSS Eval's SDR against one reference, quick to repeat."""

    def __init__(self, reference: np.ndarray) -> None:
        from scipy import fft, linalg

        self._reference = _audible(reference, "reference")
        self._size = fft.next_fast_len(len(self._reference) + 2 * TAPS, real=True)
        self._conjugate = fft.rfft(self._reference, self._size).conj()
        self._explained = _projector(linalg.toeplitz(self._correlation(self._reference)))

    def _correlation(self, signal: np.ndarray) -> np.ndarray:
        from scipy import fft

        return fft.irfft(self._conjugate * fft.rfft(signal, self._size), self._size)[:TAPS]

    def sdr(self, estimate: np.ndarray) -> float:
        estimate = _audible(estimate, "estimate", len(self._reference))
        return _part_db(self._explained(self._correlation(estimate)), estimate @ estimate)


def stoi(estimate: np.ndarray, reference: np.ndarray, sample_rate: int) -> float | None:
    """Short-time objective intelligibility, or None where there is under 0.4 s of speech."""
    reference = _audible(reference, "reference")
    return _stoi(_audible(estimate, "estimate", len(reference)), reference, sample_rate)


def score_stream(read: Reader, length: int, sample_rate: int) -> dict[str, float]:
    """All scores that can be had. `read(start, stop)` gives the estimate, reference and microphone."""
    count = max(1, math.ceil(length / PIECE_SAMPLES))
    sums = _Correlations()
    intelligibility = _PiecewiseStoi(sample_rate)
    for start, stop in pairwise(length * index // count for index in range(count + 1)):
        estimate, reference, microphone = read(start, stop)
        piece = {
            "reference": _finite(reference, "reference", stop - start),
            "estimate": _finite(estimate, "estimate", stop - start),
        }
        if microphone is not None and np.isfinite(microphone).all():
            piece["microphone"] = _finite(microphone, "microphone", stop - start)
            piece["noise"] = piece["microphone"] - piece["reference"]
        sums.add(piece)
        intelligibility.add(piece)
    for name in ("reference", "estimate"):
        if not sums.energy[name] > 0:
            raise _silent(name)

    scores = {**sums.distortion("estimate"), **intelligibility.mean("estimate")}
    if sums.energy.get("microphone", 0) > 0:
        before = {**sums.distortion("microphone"), **intelligibility.mean("microphone")}
        if sums.knows_noise():
            # mir_eval needs the whole signals; the sums give the same figures for a long recording.
            scores |= (_bss_eval(piece) if count == 1 else None) or sums.interference()
        scores |= {
            f"{name}_improvement": scores[name] - old for name, old in before.items() if old < LIMIT_DB
        }
    return {name: scores[name] for name in SCORE_NAMES if name in scores}


class _Correlations:
    """Energies, and correlations at lags below `TAPS`, summed over pieces: all that the ratios depend on."""

    def __init__(self) -> None:
        self.length = 0
        self.energy: dict[str, float] = {}
        self._lags: dict[tuple[str, str], np.ndarray] = {}  # sum over n of first[n - lag] * second[n]
        self._tails: dict[str, np.ndarray] = {}

    def add(self, piece: Mapping[str, np.ndarray]) -> None:
        from scipy import fft

        # A signal that is missing from any piece is unknown altogether.
        names = [name for name in piece if not self.length or name in self.energy]
        self.length += len(piece["reference"])
        self.energy = {name: self.energy.get(name, 0.0) + float(piece[name] @ piece[name]) for name in names}
        size = fft.next_fast_len(len(piece["reference"]) + TAPS, real=True)
        spectra = {name: fft.rfft(np.pad(piece[name], (TAPS, 0)), size) for name in names}
        for source in {"reference", "noise"}.intersection(names):
            extended = np.concatenate([self._tails.get(source, np.zeros(TAPS)), piece[source]])
            self._tails[source] = extended[-TAPS:].copy()
            conjugate = fft.rfft(extended, size).conj()
            for name in names:
                lags = fft.irfft(conjugate * spectra[name], size)[:TAPS]
                self._lags[source, name] = self._lags.get((source, name), 0) + lags

    def _explained(self, name: str, *sources: str) -> float:
        """The energy of a signal that filtered sources account for."""
        from scipy.linalg import toeplitz

        gram = np.block([[toeplitz(self._lags[a, b], self._lags[b, a]) for b in sources] for a in sources])
        return _projector(gram)(np.concatenate([self._lags[source, name] for source in sources]))

    def distortion(self, name: str) -> dict[str, float]:
        scaled = self._lags["reference", name][0] ** 2 / self.energy["reference"]
        scores = {"si_sdr": _part_db(scaled, self.energy[name])}
        if self.length >= 4 * TAPS:  # the filter fits anything in a shorter one
            scores["sdr"] = _part_db(self._explained(name, "reference"), self.energy[name])
        return scores

    def knows_noise(self) -> bool:
        """Whether the microphone is the reference, as it stands, plus something unrelated to it."""
        speech, noise = self.energy["reference"], self.energy["noise"]
        if self.length < 8 * TAPS or noise < 1e-7 * speech:
            return False
        gain = self._lags["reference", "microphone"][0] / speech
        gain_by_chance = min(0.5, 0.02 + 25 * math.sqrt(noise / speech / self.length))
        # A filter explains TAPS / length of white noise by chance, and up to a fifth of a babble.
        share_by_chance = 0.2 + 5 * TAPS / self.length
        share = self._explained("noise", "reference") / noise
        return abs(gain - 1) < gain_by_chance and share < share_by_chance

    def interference(self) -> dict[str, float]:
        both = self._explained("estimate", "reference", "noise")
        return {
            "sir": _part_db(self._explained("estimate", "reference"), both),
            "sar": _part_db(both, self.energy["estimate"]),
        }


class _PiecewiseStoi:
    """STOI of each piece, weighted by its frames of speech, so that a long pause has no say."""

    def __init__(self, sample_rate: int) -> None:
        self._sample_rate = sample_rate
        self._pieces: list[tuple[np.ndarray, dict[str, float]]] = []

    def add(self, piece: Mapping[str, np.ndarray]) -> None:
        reference = piece["reference"]
        frame = max(1, round(STOI_FRAME_SECONDS * self._sample_rate))
        energies = np.square(reference[: len(reference) // frame * frame]).reshape(-1, frame).sum(axis=1)
        if energies.any():
            names = [name for name in ("estimate", "microphone") if name in piece]
            found = {name: _stoi(piece[name], reference, self._sample_rate) for name in names}
            self._pieces.append((energies, {name: d for name, d in found.items() if d is not None}))

    def mean(self, name: str) -> dict[str, float]:
        floor = STOI_RANGE * max((energies.max() for energies, _ in self._pieces), default=0.0)
        pairs = [(int(np.sum(each > floor)), found[name]) for each, found in self._pieces if name in found]
        frames = sum(weight for weight, _ in pairs)
        return {"stoi": sum(weight / frames * value for weight, value in pairs)} if frames else {}


def _bss_eval(piece: Mapping[str, np.ndarray]) -> dict[str, float] | None:
    from mir_eval.separation import bss_eval_sources

    sources = np.stack([piece["reference"], piece["noise"]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it announces its own removal on every call
        try:
            ratios = bss_eval_sources(sources, np.stack([piece["estimate"]] * 2), compute_permutation=False)
        except (AttributeError, np.linalg.LinAlgError):  # a singular matrix; its fallback breaks on NumPy 2.4
            return None
    limited = np.clip(np.array(ratios)[:3, 0], -LIMIT_DB, LIMIT_DB)
    return dict(zip(("sdr", "sir", "sar"), limited.tolist(), strict=True))


def _stoi(estimate: np.ndarray, reference: np.ndarray, sample_rate: int) -> float | None:
    if len(reference) < STOI_SHORTEST_SECONDS * sample_rate:
        return None
    import pystoi

    # Its floors are absolute, so a very quiet signal would score differently.
    clean, heard = (signal / (np.abs(signal).max() or 1.0) for signal in (reference, estimate))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = float(pystoi.stoi(clean, heard, sample_rate))
    return None if value == 1e-5 else value  # its stand-in for too few frames of speech


def _projector(gram: np.ndarray) -> Callable[[np.ndarray], float]:
    """From a signal's inner products with some others, the energy of its projection onto them."""
    from scipy import linalg

    # The loading keeps a band-limited reference solvable.
    factor = linalg.cholesky(gram + np.diag(1e-12 * gram.diagonal()), lower=True, check_finite=False)

    def explained(products: np.ndarray) -> float:
        whitened = linalg.solve_triangular(factor, products, lower=True, check_finite=False)
        return float(whitened @ whitened)

    return explained


def _part_db(part: float, whole: float) -> float:
    """The ratio of a part of some energy to the rest of it."""
    floor = 10 ** (-LIMIT_DB / 10)
    if part <= floor * whole:
        return -LIMIT_DB
    if whole - part <= floor * whole:
        return LIMIT_DB
    return 10 * math.log10(part / (whole - part))


def _finite(signal: np.ndarray, name: str, length: int | None) -> np.ndarray:
    if np.ndim(signal) != 1:
        raise InputError(f"The {name} has shape {np.shape(signal)}. Give one channel, as (samples,).")
    if length is not None and len(signal) != length:
        raise InputError(f"The {name} has {len(signal)} samples, not {length}. Give signals of one length.")
    if not np.isfinite(signal).all():
        raise InputError(f"The {name} holds NaN or infinite samples, so it cannot be scored. Make it again.")
    return np.ascontiguousarray(signal, dtype=np.float64)


def _audible(signal: np.ndarray, name: str, length: int | None = None) -> np.ndarray:
    signal = _finite(signal, name, length)
    if not signal @ signal > 0:
        raise _silent(name)
    return signal


def _silent(name: str) -> InputError:
    return InputError(f"The {name} is silent, so it cannot be scored. Check that it is the right file.")
