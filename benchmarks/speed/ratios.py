"""Whole methods against their peers, in pairs of runs on one thread. Times are CPU seconds."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from unittest import mock

import numpy as np

import rcscme
from benchmarks.meetings.material import meetings
from benchmarks.speed.in_process import RATE, SETTINGS, one_thread, recordings
from benchmarks.speed.timing import Row, duration, times_of
from rcscme.algorithms import ilrma
from rcscme.algorithms.stft import framing, stft
from rcscme.kernels.ilrma import sweep
from rcscme.kernels.jit import kernel
from rcscme.kernels.lanes import load_short_tile, load_tile, store, zeros
from rcscme.kernels.vector import LANES, SHORT_TILE, TILE, multiply_add

HEADER = ("work", "peer", "ours", "median ratio", "least", "greatest")
_PEAK_STEPS = 2_000_000


def _row(work: str, peer: Sequence[float], ours: Sequence[float], form: str = ".1f") -> Row:
    ratios = np.divide(peer, ours)
    times = (duration(statistics.median(each)) for each in (peer, ours))
    return (work, *times, *(format(pick(ratios), form) for pick in (np.median, np.min, np.max)))


def _clip_rows(channels: int, repeats: int) -> Iterator[Row]:
    from benchmarks.recognition import peer as chain
    from benchmarks.speed import peer

    audio = recordings(channels, repeats)
    spectrograms = [peer.analyse(each) for each in audio]

    def ours(method: str) -> Callable[[int], object]:
        rcscme.enhance(audio[0], RATE, method)  # loads the kernels
        return lambda at: rcscme.enhance(audio[at], RATE, method)

    calls = [ours("rcscme"), lambda at: peer.separate(spectrograms[at]), ours("rcscme-plus")]
    calls += [lambda at: chain.enhance(audio[at], RATE), ours("rcscme-wpe")]
    paper, separation, plus, chained, wpe = times_of(calls, repeats)
    yield _row(f"`rcscme`, {channels} channels, against pyroomacoustics' ILRMA", separation, paper)
    yield _row(f"`rcscme-plus`, {channels} channels, against the same", separation, plus)
    yield _row(f"`rcscme-wpe`, {channels} channels, against nara_wpe and that ILRMA", chained, wpe)


def _meeting_row(repeats: int) -> Row:
    from benchmarks.meetings import speed

    chosen = list(itertools.islice(itertools.cycle(meetings()), repeats))
    speed.ours("rcscme-wpe", chosen[0])  # loads the kernels
    calls = [lambda at: speed.peer(chosen[at]), lambda at: speed.ours("rcscme-wpe", chosen[at])]
    return _row("labelled meetings, against nara_wpe and a NumPy cACGMM", *times_of(calls, repeats))


@kernel
def _multiply_add(rows: np.ndarray) -> None:
    """Do nothing but independent multiply-adds in registers."""
    tile, short = load_tile(rows, (0,)), load_short_tile(rows, (TILE,))
    for _ in range(_PEAK_STEPS):
        tile, short = multiply_add(tile, tile, tile), multiply_add(short, short, short)
    store(rows, (0,), tile)
    store(rows, (TILE,), short)


def peak_rows(repeats: int) -> Iterator[Row]:
    """Give the time of the multiply-adds that ILRMA needs, at this core's measured peak, over its own."""
    audio, settings = recordings(4, 1)[0], SETTINGS.ilrma
    x = stft((audio / audio.std()).T.astype(np.float32), *framing(SETTINGS.stft, RATE))
    (frequencies, m, frames), random = x.shape, np.random.default_rng(0)
    factors = (
        random.uniform(size=(m, *size)) for size in [(frequencies, settings.bases), (settings.bases, frames)]
    )
    start, sweeps = (np.eye(m, dtype=complex), *factors), np.zeros(repeats)

    def separate(at: int) -> None:
        def timed(*arguments: object) -> None:
            began = time.process_time()
            sweep(*arguments)
            sweeps[at] += time.process_time() - began

        sweeps[at] = 0
        with mock.patch.object(ilrma, "sweep", timed):
            ilrma.ilrma(x, *start, settings.iterations)

    with one_thread():
        calls = [lambda _: _multiply_add(zeros(TILE + SHORT_TILE)), separate]
        times_of(calls, 1)
        bare, whole = times_of(calls, repeats)
    seconds_each = np.array(bare) / (_PEAK_STEPS * (TILE + SHORT_TILE) * LANES)
    # For a bin and frame, a factor's update takes R, P / R^2 and two sums. The sweep also takes P, y y^H, its
    # weighted sums, and W y.
    factor = m * (3 * settings.bases + 2)
    in_sweep = factor + 2 * m + 2 * m**2 + m**3 + 4 * m**2
    for name, each, taken in (
        ("ILRMA's sweep", in_sweep, sweeps),
        ("all of ILRMA", in_sweep + factor, whole),
    ):
        needed = each * frequencies * frames * settings.iterations
        yield _row(
            f"{name}, against its {needed:.2g} multiply-adds at the peak", needed * seconds_each, taken, ".0%"
        )


def ratio_rows(repeats: int) -> Iterator[Row]:
    with one_thread():
        yield from _clip_rows(4, repeats)
        yield _meeting_row(repeats)
    yield from peak_rows(repeats)


def channel_rows(repeats: int) -> Iterator[Row]:
    with one_thread():
        for channels in (2, 6, 8):
            yield from _clip_rows(channels, repeats)
