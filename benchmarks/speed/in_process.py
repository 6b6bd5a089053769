"""The speed of the maths, warm. Times are CPU seconds on one thread, unless a row says otherwise."""

import collections
import functools
import itertools
import statistics
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import rcscme
from benchmarks.common import scenes
from benchmarks.speed.timing import Row, against, duration, medians
from rcscme.algorithms.ilrma import separate
from rcscme.algorithms.plain import em as plain_em
from rcscme.chain import paper_chain
from rcscme.kernels.threads import limit_threads, thread_count
from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.signals import Block
from rcscme.steps import Step, run_steps

RATE, LENGTH = 16_000, 139_200  # 8.7 s
SETTINGS = find_method("rcscme").settings()


@contextmanager
def one_thread() -> Iterator[None]:
    limit_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        limit_threads(None)


def recordings(channels: int, count: int) -> list[np.ndarray]:
    """A scene of 8.7 s for each repeat."""
    mixtures = (scene[1] for scene in scenes("simulated" if channels == 4 else "varied"))
    fitting = (audio[:LENGTH] for audio in mixtures if audio.shape[1] == channels and len(audio) >= LENGTH)
    return list(itertools.islice(itertools.cycle(fitting), count))


def em_rows(repeats: int) -> Iterator[Row]:
    """Every matrix update does the same work, so each repeat times 10 of them and counts that 20 times."""
    chain, block = paper_chain(SETTINGS), Block(recordings(4, 1)[0], RATE)
    x, model = run_steps(chain.stft, block).spectrogram, run_steps(chain.scm, block)

    def paper(_: int) -> None:
        plain_em.extract_target(x.astype(complex), model.demixing, model.target, iterations=10)

    def ours(_: int) -> None:
        rcscme.extract_target(x, model.demixing, model.target, iterations=200)

    with one_thread():
        ours(0)
        ten, whole = medians([paper, ours], repeats)
    work = "200 EM iterations, set-up and filter included (peer: our own plain version, 20 x 10)"
    yield against(work, 20 * ten, whole, "")


def ilrma_rows(repeats: int) -> Iterator[Row]:
    from ssspy.bss.ilrma import GaussILRMA

    from benchmarks.speed import peer as speed_peer

    audio = recordings(4, 1)[0]
    mixture = run_steps(paper_chain(SETTINGS).stft, Block(audio, RATE))
    spectrogram, settings = speed_peer.analyse(audio), SETTINGS.ilrma

    def ssspy(_: int) -> None:
        peer = GaussILRMA(settings.bases, scale_restoration=False, record_loss=False)
        peer(spectrogram.T, n_iter=settings.iterations)

    ours = [lambda _: separate(mixture, settings)]
    with one_thread():
        medians(ours, 1)
        *peers, taken = medians([lambda _: speed_peer.separate(spectrogram), ssspy, *ours], repeats)
    for name, peer in zip(("pyroomacoustics", "ssspy"), peers, strict=True):
        yield against(name, peer, taken)


def _timed(last: Step, times: dict[str, list[float]]) -> Step:
    """The same method, with steps that note their times."""

    @functools.cache
    def copy(step: Step) -> Step:
        def run(*inputs: Any, **settings: Any) -> Any:
            start = time.process_time()
            result = step.run(*inputs, **settings)
            times[step.name].append(time.process_time() - start)
            return result

        return replace(step, run=run, inputs=tuple(map(copy, step.inputs)))

    return copy(last)


def step_rows(repeats: int) -> Iterator[Row]:
    blocks = [Block(audio, RATE) for audio in recordings(4, repeats)]
    for method in map(find_method, ("rcscme", "rcscme-plus", "rcscme-wpe")):
        last, times = method.build(method.settings()), collections.defaultdict(list)
        with one_thread():
            run_steps(last, blocks[0])
            for block in blocks:
                run_steps(_timed(last, times), block)
        typical = {name: statistics.median(taken) for name, taken in times.items()}
        for name, taken in typical.items():
            yield method.name, name, duration(taken), f"{taken / sum(typical.values()):.0%}"


def _peak_bytes(last: Step, block: Block) -> int:
    tracemalloc.start()
    try:
        run_steps(last, block)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def growth_rows(repeats: int) -> Iterator[Row]:
    audio = recordings(4, 10)
    blocks = Block(audio[0], RATE), Block(np.concatenate(audio), RATE)
    last = find_method("rcscme").build(SETTINGS)
    with one_thread():
        run_steps(last, blocks[0])
        short, long = medians([lambda _, block=block: run_steps(last, block) for block in blocks], repeats)
        few, many = (_peak_bytes(last, block) / 1e6 for block in blocks)
    work = "`rcscme` on ten times the frames, in one block"
    yield f"{work}: time", duration(short), duration(long), f"{long / short:.1f} times"
    yield f"{work}: peak memory", f"{few:.0f} MB", f"{many:.0f} MB", f"{many / few:.1f} times"

    cores, outputs = thread_count(), set()

    def on(threads: int, _: int) -> None:
        limit_threads(threads)
        outputs.add(rcscme.enhance(audio[0], RATE).tobytes())
        limit_threads(None)

    with threadpool_limits(1):
        alone, shared = medians(
            [functools.partial(on, count) for count in (1, cores)], repeats, time.perf_counter
        )
    result = "the same bits" if len(outputs) == 1 else "DIFFERENT RESULTS"
    yield against(f"`{DEFAULT_METHOD}` on 1 thread, then {cores}: wall time, {result}", alone, shared)
