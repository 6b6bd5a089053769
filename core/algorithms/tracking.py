"""Track a talker's direct sound through time, and tell whether they move. No array geometry is needed.

A track has one delay for each microphone in each step of about 0.1 s. All frequencies share the delays, so
they can be found far faster than a filter, which learns each frequency alone.
"""

from dataclasses import dataclass

import numpy as np

from rcscme.algorithms.power import TINY, channel_power, echo, noise_floor, phases_of, smooth, widen
from rcscme.kernels.jit import kernel

STEP_S = 0.096
HIGHEST_HZ = 7000
VOICE_HZ = (125, 1000)
VOICE_S = 0.064  # a consonant this near a vowel is the talker's
ONSET_S = 0.048
ABOVE_FLOOR, ABOVE_ECHO = 3.0, 1.5
HEAVIEST_STEP = 2.5  # against a step of clear speech, so that a bump cannot outvote the talker

APERTURE_S = (1e-4, 2e-3)  # the least and the most
STATES_PER_APERTURE = 60
FASTEST = 10  # states in a step, which is about 100 degrees a second
STIFFNESS = 0.004  # the cost of a move by one state, where a step of clear speech scores about 1

REFLECTIONS_HZ = 1000  # lower down, a sway of the head hardly changes the reflections
RIPPLE_HZ = 650  # what varies more slowly over frequency belongs to the device, not to the room
LATER_STEPS = (6, 28)
DRY_ROOM = 0.002  # the likeness under which reflections are too weak to tell anything
DRIFT_WEIGHT = 0.25
LEAST_COHERENCE = 0.3

TRANSIT_STEPS = (6, 20)
SHORTEST_TRANSIT, LEAP = 0.08, 0.065  # shares of the aperture; the latter within one step


@dataclass(frozen=True)
class Track:
    """The talker's direct path, and what it leaves unexplained."""

    delays: np.ndarray  # (channel, step): seconds after channel 0
    signs: np.ndarray  # (channel,): -1 where a microphone is wired the other way round
    aperture_s: float  # about the time in which sound crosses the array
    bin_hz: float
    frames_per_step: int
    heard: np.ndarray  # (frequency, step): the weight of the talker's onsets
    fit: np.ndarray  # (channel, frequency, step): their weighted phases against the other channels, aligned

    def steering(self, frequencies: int, frames: int, row: int) -> np.ndarray:
        """Return the (frequency, channel, frame) phases of the direct sound, against the channel in `row`."""
        centres = (np.arange(self.delays.shape[1]) + 0.5) * self.frames_per_step - 0.5
        delays = [
            np.interp(np.arange(frames), centres, _blur(own, 1)) for own in self.delays - self.delays[row]
        ]
        signs = self.signs[:, None] * self.signs[row]
        return _phasors(-self.bin_hz * np.arange(frequencies), np.array(delays)) * signs


def track_talker(
    spectra: np.ndarray, bin_hz: float, frame_s: float, share: np.ndarray | None = None
) -> Track:
    """Find the smooth path of delays that best fits the onsets of the voice, by SRP-PHAT and Viterbi search.

    `spectra` is (frequency, channel, frame), and at least a step long. `share` is the (frequency, frame)
    share of the power that may be the talker's, where others are known to speak.
    """
    per_step = max(round(STEP_S / frame_s), 1)
    steps, highest = spectra.shape[2] // per_step, round(HIGHEST_HZ / bin_hz)
    spectra = np.ascontiguousarray(spectra[:highest, :, : steps * per_step])
    frequencies, channels, frames = spectra.shape
    own = np.float32(1) if share is None else share[:highest, :frames]
    loud, onsets = _loud_and_onsets(channel_power(spectra) + TINY, own, bin_hz, frame_s)
    weights = onsets.reshape(-1, steps, per_step)
    totals = _step_sums(weights).sum(0)
    weights /= np.maximum(totals / HEAVIEST_STEP, np.quantile(totals, 0.8) + TINY)[:, None]
    phases = phases_of(spectra)
    signs, aperture_s = _wiring_and_aperture(phases, loud, bin_hz)

    # Each channel in turn takes the path that best matches the others, as they are aligned so far.
    lags = np.linspace(-2, 2, 4 * STATES_PER_APERTURE + 1) * aperture_s
    advance = _phasors(bin_hz * np.arange(frequencies), lags)
    planes = np.vstack([advance.real, -advance.imag])  # only the real part of its products is wanted
    waves = [sign * phases[:, channel].reshape(weights.shape) for channel, sign in enumerate(signs)]
    aligned, delays = [waves[0], *[np.complex64(0)] * (channels - 1)], np.zeros((channels, steps))
    beam = waves[0].copy()
    for done, channel in enumerate([*range(1, channels)] * (2 if channels > 3 else 1), 1):
        beam -= aligned[channel]
        cross = _step_sums(waves[channel] * weights * beam.conj())
        path = best_path(np.vstack([cross.real, cross.imag]).T @ planes / min(done, channels - 1))
        delays[channel], aligned[channel] = lags[path], waves[channel] * advance[:, path, None]
        beam += aligned[channel]

    heard, against = _step_sums(weights), weights * beam.conj()
    fit = np.array([_step_sums(wave * against) - heard for wave in aligned]) / (channels - 1)
    return Track(delays, signs, aperture_s, bin_hz, per_step, heard, fit)


@dataclass(frozen=True)
class Change:
    """How a track differs between moments that are a second or two apart."""

    persistence: float  # of the pattern of reflections: about 1 for a still talker, and 0 for a walker
    drift: float  # the median change of the delays, as a share of the aperture
    least_drift: float  # their lowest decile, which is 0 if the track rests anywhere for long
    overall_persistence: float  # between moments that are any time apart


def change_of(track: Track) -> Change:
    """Measure how the direct path and the reflections change along a track.

    The pattern of reflections is a fingerprint of the talker's place, and is what a fixed filter relies on.
    Its likeness between distant steps, plus a standard error, is set against that between adjacent ones.
    """
    band, direct, heard = _direct_share(track)
    if (coherence := direct.sum() / heard.sum()) < LEAST_COHERENCE:  # the track is on nobody
        return Change(1.0, 0.0, 0.0, 1.0)
    width = RIPPLE_HZ / track.bin_hz
    broad = track.heard / (widen(track.heard, width) + TINY)
    pattern = np.array([(own - broad * widen(own, width))[band] for own in track.fit.imag])

    # Steps count by how well they fit the track, which leaves out noise and other talkers.
    trust = (direct / heard) ** 2
    pattern, weight = (pattern * trust).reshape(-1, len(trust)), track.heard[band] * trust
    alike, shared = pattern.T @ pattern / len(track.fit), weight.T @ weight + TINY
    first, second = np.indices(alike.shape)
    near = second - first == 1
    far = (LATER_STEPS[0] <= second - first) & (second - first <= LATER_STEPS[1])
    now, later = (alike[pairs].sum() / shared[pairs].sum() for pairs in (near, far))
    doubt = np.sqrt(np.sum(alike[far] ** 2)) / shared[far].sum()

    moves = (track.delays[:, first[far]] - track.delays[:, second[far]]).std(0) / track.aperture_s
    least_drift, drift = np.quantile(moves, [0.1, 0.5], weights=shared[far], method="inverted_cdf")
    direct_change = DRIFT_WEIGHT * (coherence * drift) ** 2  # all there is to go by in a room with no echo
    persistence = (later + doubt + DRY_ROOM) / (max(now, 0) + direct_change + DRY_ROOM)
    apart = second - first >= LATER_STEPS[0]
    overall = (alike[apart].sum() / shared[apart].sum() + DRY_ROOM) / (max(now, 0) + DRY_ROOM)
    return Change(persistence, drift, least_drift, overall)


def speech_in_transit(track: Track) -> float:
    """Count the steps of clear speech in the emptiest third of the best-attested move along a track.

    That tells one talker who changes places from two in different places, between whom the track leaps, or
    slides while nobody speaks. A track with any leap scores 0.
    """
    _, direct, heard = _direct_share(track)
    clear = direct**2 / heard
    clear = np.minimum(clear / (np.quantile(clear, 0.8) + TINY), 1)
    distance = (track.delays[:, :, None] - track.delays[:, None]).std(0) / track.aperture_s
    if np.diagonal(distance, 2).max() > 2 * LEAP:
        return 0.0
    best = 0.0
    for start in range(len(clear)):
        for stop in range(start + TRANSIT_STEPS[0], min(start + TRANSIT_STEPS[1], len(clear)), 2):
            if (length := distance[start, stop]) > SHORTEST_TRANSIT:
                steps = slice(start, stop)
                progress = 0.5 + (distance[start, steps] ** 2 - distance[stop, steps] ** 2) / (2 * length**2)
                best = max(best, np.histogram(progress, 3, (0.15, 0.85), weights=clear[steps])[0].min())
    return best


def _direct_share(track: Track) -> tuple[slice, np.ndarray, np.ndarray]:
    """Return the band that is judged, and each step's weight in it that fits the track, and in all."""
    band = slice(round(REFLECTIONS_HZ / track.bin_hz), None)
    return band, np.maximum(track.fit[:, band].real.mean(0).sum(0), 0), track.heard[band].sum(0) + TINY


def _loud_and_onsets(
    power: np.ndarray, share: np.ndarray | np.float32, bin_hz: float, frame_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weight the bins that rise above the noise, and those that rise above the echo too while a voice sounds.

    The latter hold the talker's direct sound.
    """
    smoothed = smooth(power)
    floor = noise_floor(smoothed)
    loud = np.maximum(1 - ABOVE_FLOOR * floor / smoothed, 0)
    weights = loud * share * np.maximum(1 - ABOVE_ECHO * echo(power, ONSET_S / frame_s) / power, 0)
    excess = np.maximum(smoothed - floor, 0) * share
    voice = _blur(excess[round(VOICE_HZ[0] / bin_hz) : round(VOICE_HZ[1] / bin_hz)].sum(0), VOICE_S / frame_s)
    voice = np.minimum(voice / (np.quantile(voice, 0.8) + TINY), 1).astype(np.float32)
    weights *= np.sqrt(voice * smoothed / (smoothed + smoothed.mean(1, keepdims=True)))
    return loud, weights / np.sqrt(weights.mean(1, keepdims=True) + 0.01)


def _wiring_and_aperture(phases: np.ndarray, loud: np.ndarray, bin_hz: float) -> tuple[np.ndarray, float]:
    """Read each microphone's polarity and the array's size off the coherence of the loud bins.

    In a room it falls about as sinc(2 pi f aperture).
    """
    lowest, deviation = round(VOICE_HZ[0] / bin_hz), 60 / bin_hz
    sums, counts = (
        np.vecdot(phases[lowest:, :1] * loud[lowest:, None], phases[lowest:]).real,
        loud[lowest:].sum(1),
    )
    signs = np.where(sums[: 2 * lowest].sum(0) < -0.4 * counts[: 2 * lowest].sum(), -1, 1).astype(np.float32)
    apart = _blur((sums * signs).min(1) - 0.3 * counts, deviation) < -0.5
    hz = (lowest + np.argmax(np.append(apart, True))) * bin_hz
    return signs, float(np.clip(1.8 / (2 * np.pi * hz), *APERTURE_S))


def _phasors(hz: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Compute exp(2 pi i hz seconds) for all pairs, in single precision."""
    angles = np.multiply.outer((2 * np.pi * hz).astype(np.float32), seconds.astype(np.float32))
    phasors = np.empty(angles.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors


def _step_sums(values: np.ndarray) -> np.ndarray:
    """Sum over the last axis. NumPy's own sum is slow along one so short."""
    return sum(np.moveaxis(values[..., 1:], -1, 0), values[..., 0])


def _blur(values: np.ndarray, deviation: float) -> np.ndarray:
    half = int(np.ceil(3 * deviation))
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / deviation) ** 2)
    return np.convolve(np.pad(values, half, mode="edge"), taps / taps.sum(), "valid")


def best_path(scores: np.ndarray) -> np.ndarray:
    """Find the state in each step that gives the highest sum of (step, state) scores, less the cost of moves.

    >>> best_path(np.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 1]])).tolist()
    [0, 1, 2]
    """
    path = np.empty(len(scores), np.int64)
    _viterbi(
        np.array(scores, float, order="C"),
        STIFFNESS * np.arange(FASTEST + 1) ** 1.5,
        path,
        np.empty(scores.shape[1]),
    )
    return path


@kernel
def _viterbi(totals: np.ndarray, costs: np.ndarray, path: np.ndarray, arriving: np.ndarray) -> None:
    steps, states = totals.shape
    for step in range(1, steps):
        for state in range(states):
            arriving[state] = -np.inf
        for move in range(1 - len(costs), len(costs)):
            sources, targets = totals[step - 1, max(-move, 0) :], arriving[max(move, 0) :]
            for at in range(states - abs(move)):
                targets[at] = max(targets[at], sources[at] - costs[abs(move)])
        for state in range(states):
            totals[step, state] += arriving[state]
    for step in range(steps - 1, -1, -1):
        best, path[step] = -np.inf, 0
        for state in range(states):
            move = abs(state - path[step + 1]) if step + 1 < steps else 0
            if move < len(costs) and totals[step, state] - costs[move] > best:
                best, path[step] = totals[step, state] - costs[move], state
