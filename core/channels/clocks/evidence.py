"""Score and improve a clock by how steady it makes the phase between two devices.

The score is the power of the phase differences summed over time, so it needs no model of the room.
Whatever is measured "surely" is in standard deviations of chance.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from rcscme.channels.clocks.phases import FRAME_SECONDS, Clock, Pairs, Phases

FRAMES_PER_CHUNK = 4
MAX_DRIFT = 1e-3
NEWTON_STEPS, SETTLED_SECONDS = 4, 8e-6
# The window ties this many neighbouring bins together.
TIED_BINS = 4
STEADY_SHARE = 0.15
# The first reflections, off the floor and the ceiling, move with the talker.
EARLY_SECONDS = 0.012


@dataclass(frozen=True)
class Evidence:
    """The phase differences that `clock` leaves, summed over chunks of a quarter of a second."""

    phases: Phases
    clock: Clock
    chunks: np.ndarray  # (pair, chunk, bin)
    times: np.ndarray  # the chunks' middles
    first: int  # the row of the first pair's first channel

    @classmethod
    def of(cls, phases: Phases, clock: Clock, cross: np.ndarray, first: int) -> "Evidence":
        pairs, frames, bins = cross.shape
        count = frames // FRAMES_PER_CHUNK
        used = count * FRAMES_PER_CHUNK
        chunks = cross[:, :used].reshape(pairs, count, FRAMES_PER_CHUNK, bins).sum(2)
        return cls(phases, clock, chunks, phases.times[:used].reshape(count, -1).mean(1), first)

    @property
    def spacing(self) -> int:
        return FRAMES_PER_CHUNK * self.phases.hop

    def under(self, clock: Clock) -> np.ndarray:
        """Turn the chunks to another clock, which must be within a fraction of a frame of ours."""
        change = self._change(clock)
        return self.chunks * self.phases.turns(change) if change.any() else self.chunks

    def assuming(self, clock: Clock) -> "Evidence":
        return replace(self, clock=clock, chunks=self.under(clock))

    def best_drift(self) -> Clock:
        """Find the best drift. It turns each bin at a steady rate, which a transform along time shows."""
        points = scipy.fft.next_fast_len(3 * len(self.times))
        power = (np.abs(scipy.fft.fft(self.chunks, points, axis=1)) ** 2).sum(0)
        radians = self.phases.radians
        step = 2 * np.pi / (points * self.spacing * float(radians[-1]))
        steps = np.arange(-int(MAX_DRIFT / step), int(MAX_DRIFT / step) + 1, dtype=np.float32)
        rows = np.rint(np.outer(-steps, radians / radians[-1])).astype(np.int32) % points
        best = float(steps[np.take_along_axis(power, rows, 0).sum(1).argmax()]) * step
        found = self.refined(replace(self.clock, drift=self.clock.drift + best), drifts=True)
        if not self.clock.slips:
            return found
        # A slip that was found first has taken up part of the drift, which hides it from the search.
        return max(found, self.refined(self.clock, drifts=True), key=self.score)

    def best_slip(self) -> Clock:
        """Add a slip at the moment and lag at which what follows agrees best with what went before."""
        before = np.cumsum(self.chunks, 1)
        after = before[:, -1:] - before[:, :-1]
        agreement, lags = self.phases.correlation((after * before[:, :-1].conj()).sum(0))
        chunk, lag = np.unravel_index(np.argmax(agreement - agreement[:, :1]), agreement.shape)
        return self.refined(self.clock.shifted(float(lags[lag]), self._moment_before(int(chunk) + 1)))

    def best_stretch(self) -> Clock:
        """Add two slips, around the stretch that gains most from an offset of its own."""
        agreement, lags = self.phases.correlation(_against_the_rest(self.chunks))
        gains = np.cumsum(np.pad(agreement - agreement[:, :1], ((1, 0), (0, 0))), 0)
        stop, lag = np.unravel_index(np.argmax(gains - np.minimum.accumulate(gains)), gains.shape)
        start, delay = int(gains[: stop + 1, lag].argmin()), float(lags[lag])
        clock = self.clock.shifted(delay, self._moment_before(start) if start else -np.inf)
        if 0 < stop < len(self.times):
            clock = clock.shifted(-delay, self._moment_before(int(stop)))
        return self.refined(clock)

    def refined(self, clock: Clock, drifts: bool = False) -> Clock:
        """Improve the offsets but the first, and the drift if there is any, by Newton's method."""
        drifts, radians = drifts or clock.drift != 0, self.phases.radians
        columns = [clock.pieces(self.times) == piece for piece in range(len(clock.offsets))]
        design = np.array([*columns, drifts * self.times / self.phases.length], float).T
        for _ in range(NEWTON_STEPS):
            match = _against_the_rest(self.under(clock))
            slope = np.einsum("kf,f->k", match.imag, radians)
            weight = np.maximum(np.einsum("kf,f->k", match.real, radians**2), 0)
            normal = design.T @ (weight[:, None] * design)
            *moves, tilt = np.linalg.lstsq(normal, -design.T @ slope, rcond=1e-6)[0].tolist()
            offsets = tuple(old + move - moves[0] for old, move in zip(clock.offsets, moves, strict=True))
            clock = replace(clock, offsets=offsets, drift=clock.drift + drifts * tilt / self.phases.length)
            if np.ptp(moves) + abs(tilt) < SETTLED_SECONDS * self.phases.sample_rate:
                break
        return clock

    def gain(self, clock: Clock, bins: np.ndarray | slice = slice(None)) -> float:
        """Measure how surely `clock` beats ours."""
        return sureness((np.abs(self.under(clock).sum(1)) - np.abs(self.chunks.sum(1)))[:, bins])

    def steady_gain(self, clock: Clock) -> float:
        """Measure the gain in the bands that have a floor of steady noise, or give 0 if few have."""
        steady = self.phases.steady(self.first)
        return self.gain(clock, steady) if steady.mean() >= STEADY_SHARE else 0.0

    def excursion(self, clock: Clock) -> float:
        """Give the most that `clock` moves two moments against each other, in seconds."""
        return float(np.ptp(self._change(clock))) / self.phases.sample_rate

    def late_gain(self, clock: Clock) -> float:
        """Measure the gain in the late reflections. A clock moves them all alike, and a talker cannot."""
        new, old = self.under(clock).sum(1), self.chunks.sum(1)
        lags = self._direct_lags(new)
        new, old = self._late(new, lags), self._late(old, lags + self._change(clock).mean())
        return sureness(np.abs(new) - np.abs(old))

    def late_peak(self) -> float:
        """Measure how surely the late reflections prefer our clock to half of it, and to half as much again.

        Those of a talker who moves are shifted too, but each by an amount of its own.
        """
        lags, delays = self._direct_lags(self.chunks.sum(1)), self.clock.delays(self.times)
        late = self._late(self.chunks, lags[:, None])
        rivals = (late * self.phases.turns(share * (delays - delays.mean())) for share in (-0.5, 0.5))
        return min(sureness(np.abs(late.sum(1)) - np.abs(rival.sum(1))) for rival in rivals)

    def indirect_gain(self, clock: Clock) -> float:
        """Measure the gain in all but the direct sound."""
        totals = self.under(clock).sum(1), self.chunks.sum(1)
        new, old = (self._without_direct(total, self._direct_lags(total)) for total in totals)
        return sureness(np.abs(new) - np.abs(old))

    def recurrence(self, clock: Clock) -> float:
        """Measure how surely the indirect sound is the same where `clock` moves most and least."""
        change = self._change(clock)
        chunks, most = self.under(clock), change > (change.min() + change.max()) / 2
        lags = self._direct_lags(chunks.sum(1))
        one, other = (self._without_direct(chunks[:, part].sum(1), lags) for part in (most, ~most))
        return sureness_of_products(one * other)

    def score(self, clock: Clock) -> float:
        return float(np.sum(np.abs(self.under(clock).sum(1)) ** 2))

    def matches(self) -> np.ndarray:
        """Measure how well each chunk agrees with the others."""
        return _against_the_rest(self.chunks).real.sum(1)

    def link(self) -> float:
        """Measure how surely the devices hear the same sound."""
        return sureness(_against_the_rest(self.chunks).real.sum(0, keepdims=True))

    def coherence(self) -> float:
        """Measure how alike the frames' phases are: 1 for one plane wave, and less in a diffuse field."""
        return float(np.abs(self.chunks.sum(1)).mean()) / (len(self.times) * FRAMES_PER_CHUNK)

    def lag(self) -> float:
        """Find the delay that the strongest sound still has."""
        values, lags = self.phases.correlation(self.chunks.sum(1))
        return float(lags[np.square(values).sum(0).argmax()])

    def _moment_before(self, chunk: int) -> float:
        """Its start, or a known slip near that."""
        moment = float(self.times[chunk] - self.spacing / 2)
        return next((slip for slip in self.clock.slips if abs(slip - moment) < 1.5 * self.spacing), moment)

    def _change(self, clock: Clock) -> np.ndarray:
        return clock.delays(self.times) - self.clock.delays(self.times)

    def _direct_lags(self, totals: np.ndarray) -> np.ndarray:
        values, lags = self.phases.correlation(totals)
        return lags[np.abs(values).argmax(1)]

    def _late(self, totals: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Each bin without the sound that arrives near `lags`."""
        bins = totals.shape[-1]
        taper = np.hanning(bins).astype(np.float32) ** 0.3
        by_lag = scipy.fft.fft(totals * self.phases.turns(lags) * taper)
        by_lag[..., np.abs(scipy.fft.fftfreq(bins)) * FRAME_SECONDS < EARLY_SECONDS] = 0
        return scipy.fft.ifft(by_lag)

    def _without_direct(self, totals: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Turned to its exact lag, which is near `lags`, the direct sound is real. This is the rest."""
        turned, radians = totals * self.phases.turns(lags), self.phases.radians
        slope, curvature = (turned.imag * radians).sum(1), (turned.real * radians**2).sum(1)
        return (totals * self.phases.turns(lags - slope / np.where(curvature == 0, np.inf, curvature))).imag


def views(phases: Phases, pairs: Pairs, clock: Clock) -> tuple[Evidence, Evidence]:
    """Gather the evidence of the background alone, and of all the sound."""
    cross = phases.cross(pairs, clock.delays(phases.times))
    first = pairs[0][0]
    quiet = cross * phases.background(first)
    return Evidence.of(phases, clock, quiet, first), Evidence.of(phases, clock, cross, first)


def steadiness(phases: Phases, pairs: Pairs, clock: Clock) -> float:
    """Measure how well frames agree across the block, as a share of how well near ones agree."""
    cross = phases.cross(pairs, clock.delays(phases.times))
    frames = cross.shape[1]
    # Frames that overlap agree whatever they hold, so they count on neither side.
    same, overlapping, following = (
        float((cross[:, step:] * cross[:, : frames - step].conj()).real.mean()) for step in range(3)
    )
    apart = float(np.mean(np.abs(cross.sum(1)) ** 2)) / frames - same - 2 * overlapping
    return apart / (frames - 3) / max(following, 1e-6)


def _against_the_rest(chunks: np.ndarray) -> np.ndarray:
    return (chunks * (chunks.sum(1, keepdims=True) - chunks).conj()).sum(0)


def sureness(values: np.ndarray) -> float:
    """Give Student's t of the mean of (pair, bin) values over frequency."""
    groups = values.sum(0, dtype=np.float64).reshape(-1, TIED_BINS).sum(1)
    return float(groups.mean() / (groups.std() + 1e-12) * np.sqrt(len(groups)))


def sureness_of_products(products: np.ndarray) -> float:
    """Give the sureness of the products' roots, so that a few large ones do not decide."""
    return sureness(np.sign(products) * np.sqrt(np.abs(products)))
