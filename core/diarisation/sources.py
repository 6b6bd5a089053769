"""Split the sound of one window among the places that it comes from.

Half-second snapshots with alike covariances are grouped, and each group starts a class of a cACGMM. It errs
toward too many sources, since linking joins them later.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads `ndimage` on first use

from rcscme.algorithms.cacgmm import Mixture
from rcscme.diarisation import cues
from rcscme.kernels.matrices import covariance, multiply

_STEP_FRAMES = 8  # a snapshot is two such steps
SHORTEST_FRAMES = 4 * _STEP_FRAMES
_QUIET_SHARE = 0.15  # of the frames, which are taken for noise
_ABOVE_NOISE = 3.0  # times the noise's power, from which a bin counts as sound
_LEAST_SNAPSHOTS, _MOST_GROUPS = 3, 14
_LOUD = 0.2  # of what the loud snapshots hold, for one to be used
_ALIKE, _SAME_ECHOES, _EXPLAINED = 0.7, 0.5, 0.4  # cosines
_AS_DIRECT = 0.72  # of a talker's directness; their reverberation has about 0.55
# Clatter rules the high frequencies, so the low ones alone say where and when a source is.
_WHERE_BINS, _WHEN_BINS = slice(0, 256, 2), slice(128)  # to 4 kHz and to 2 kHz
_ITERATIONS, _FULL_BAND_ITERATIONS = 8, 3


@dataclass(frozen=True)
class Sources:
    masks: np.ndarray  # (source, frequency, frame), without the noise and 0 in bins that do not stand out
    snr: np.ndarray  # (frequency, frame): the power over that of the noise


def find_sources(spectra: np.ndarray, frequency: np.ndarray) -> Sources:
    """Fit a spatial mixture model to (frequency, channel, frame) spectra."""
    whitened = multiply(_noise_whitener(spectra), spectra)
    snr = channel_power(whitened) + np.float32(1e-10)
    presence = np.clip(1 - np.float32(_ABOVE_NOISE) / snr, 0, 1)
    directions = whitened[_WHERE_BINS] / np.sqrt(snr[_WHERE_BINS, None] * spectra.shape[1])
    groups = _first_groups(spectra[_WHERE_BINS], directions, presence[_WHERE_BINS], frequency[_WHERE_BINS])
    if not len(groups):
        return Sources(np.zeros((0, *snr.shape), np.float32), snr)

    prior = _relative(_prior(spectra[_WHEN_BINS], presence[_WHEN_BINS], groups))
    model = Mixture(spectra, np.arange(len(prior)))
    for _ in range(_FULL_BAND_ITERATIONS):
        model.iterate(prior)
    return Sources(model.masks(prior)[:-1] * presence, snr)


def _prior(spectra: np.ndarray, presence: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Learn each source's share of each frame, with the noise's in a last row."""
    loudness = presence.mean(0)
    loudness = np.clip(loudness / (np.quantile(loudness, 0.9) + 1e-10), 0, 0.9)
    prior = np.vstack([groups * loudness, (1 - loudness) ** 2]).astype(np.float32)
    model = Mixture(spectra, np.arange(len(prior)))
    model.iterate(prior)
    # One prior for all frequencies (Ito et al. 2013) keeps each class on one source.
    for _ in range(_ITERATIONS):
        model.iterate(_relative(prior))
        shares = model.masks(_relative(prior + np.float32(0.02))).mean(1)
        prior = scipy.ndimage.uniform_filter1d(shares, 3, axis=1).clip(0) + np.float32(1e-3)
    return prior


def channel_power(spectra: np.ndarray) -> np.ndarray:
    """The mean of |x|^2 over the channels."""
    return (np.square(spectra.real) + np.square(spectra.imag)).mean(1)


def _relative(prior: np.ndarray) -> np.ndarray:
    """The prior over each class's mean, which the model's own class weights already hold."""
    return prior / (prior.mean(1, keepdims=True) + np.float32(1e-10))


def _noise_whitener(spectra: np.ndarray) -> np.ndarray:
    level = np.log(channel_power(spectra[::2]) + 1e-20).mean(0)
    noise = covariance(spectra[:, :, level <= np.quantile(level, _QUIET_SHARE)])
    channels = noise.shape[1]
    floor = 1e-4 * np.einsum("fmm->f", noise).real / channels + 1e-12
    return np.linalg.inv(np.linalg.cholesky(noise + floor[:, None, None] * np.eye(channels)))


def _first_groups(
    spectra: np.ndarray, directions: np.ndarray, presence: np.ndarray, frequency: np.ndarray
) -> np.ndarray:
    """(group, frame): where each source is first taken to be. `directions` are whitened unit vectors."""
    pairs = cues.microphone_pairs(spectra.shape[1])

    def place(frames: np.ndarray, weights: np.ndarray) -> cues.Place:
        return cues.locate(spectra[:, :, frames], weights[:, frames], pairs, frequency)

    groups = _snapshot_groups(directions, presence)
    if not groups:
        return np.zeros((0, spectra.shape[2]), bool)
    places = [place(frames, presence) for frames in groups]

    # A talker who only ever speaks over another is in the bins that the first groups do not explain. So is
    # reverberation, which is less direct, or comes from the same direction.
    unexplained = presence * (_best_fit(directions, presence, groups) < _EXPLAINED)
    louder = list(zip(groups, places, strict=True))
    for frames in _snapshot_groups(directions, unexplained):
        hidden = place(frames, unexplained)
        over = [other for when, other in louder if (when & frames).sum() > 0.2 * frames.sum()]
        if all(
            hidden.directness > _AS_DIRECT * other.directness and _are_apart(hidden, other) for other in over
        ):
            groups.append(frames)
            places.append(hidden)

    alike = cues.echo_similarity(np.array([each.echoes for each in places]))
    return np.array([np.array(groups)[same].any(0) for same in cues.clusters(alike, _SAME_ECHOES)])


def _are_apart(first: cues.Place, second: cues.Place) -> bool:
    size = max(np.abs(first.delays).mean(), np.abs(second.delays).mean())
    return bool(np.median(np.abs(first.delays - second.delays)) > 0.3 * size)


def _best_fit(directions: np.ndarray, presence: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Each bin's squared cosine with the principal direction of the group that fits it best."""
    fit = np.zeros_like(presence)
    for frames in groups:
        own = np.ascontiguousarray(directions[:, :, frames])
        scatter = (own * presence[:, None, frames]) @ own.conj().swapaxes(1, 2)
        principal = scatter.sum(2, keepdims=True)
        for _ in range(6):  # power iterations, at a fraction of the cost of eigh
            principal = scatter @ principal
            principal /= np.linalg.norm(principal, axis=1, keepdims=True) + 1e-15
        cosine = np.abs(principal.conj().swapaxes(1, 2) @ own)[:, 0]
        fit[:, frames] = np.maximum(fit[:, frames], cosine**2)
    return fit


def _snapshot_groups(directions: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """The frames of each group of loud snapshots with alike covariances, the largest group first."""
    frequencies, channels, frames = directions.shape
    steps = frames // _STEP_FRAMES
    loudness = weights[:, : steps * _STEP_FRAMES].mean(0).reshape(steps, -1).mean(1)
    loudness = loudness[:-1] + loudness[1:]
    at = np.flatnonzero(loudness > _LOUD * np.quantile(loudness, 0.9))
    if len(at) < _LEAST_SNAPSHOTS:
        return []
    parts = (directions * np.sqrt(weights)[:, None])[:, :, : steps * _STEP_FRAMES]
    parts = np.ascontiguousarray(parts.reshape(frequencies, channels, steps, -1).transpose(2, 0, 1, 3))
    scatter = parts @ parts.conj().swapaxes(2, 3)
    diagonal = np.einsum("sfmm->sfm", scatter)
    diagonal -= diagonal.mean(2, keepdims=True)
    snapshots = (scatter[at] + scatter[at + 1]).reshape(len(at), frequencies, -1).view(np.float32)

    # Similarity is taken over what the two spectra allow, so that a vowel and a hiss from one place are
    # alike, and then over each one's best matches, so that no array or room needs a threshold of its own.
    sizes, vectors = np.sqrt(np.einsum("sfi,sfi->sf", snapshots, snapshots)), snapshots.reshape(len(at), -1)
    alike = vectors @ vectors.T / (sizes @ sizes.T + 1e-20)
    best = np.sort(np.where(np.abs(at[:, None] - at) > 1, alike, 0), 1)[:, -2:].mean(1)
    kept = np.flatnonzero(best > max(0.5 * np.median(best), 0))
    relative = alike[np.ix_(kept, kept)] / np.sqrt(np.outer(best[kept], best[kept]))
    groups = sorted((at[kept[same]] for same in cues.clusters(relative, _ALIKE)), key=len, reverse=True)
    step = np.arange(frames) // _STEP_FRAMES
    return [
        np.isin(step, [group, group + 1]) for group in groups[:_MOST_GROUPS] if len(group) >= _LEAST_SNAPSHOTS
    ]
