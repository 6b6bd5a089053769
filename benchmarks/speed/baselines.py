"""FastMNMF against pyroomacoustics', and MNMF's time and memory: python -m benchmarks.speed.baselines"""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import pyroomacoustics
from threadpoolctl import threadpool_limits

from benchmarks.common import print_table, scenes
from rcscme.chain import paper_chain
from rcscme.kernels.threads import limit_threads
from rcscme.methods.baselines.full_rank import fit_fastmnmf, fit_mnmf, random_fastmnmf, random_mnmf
from rcscme.settings import Settings
from rcscme.signals import Block
from rcscme.steps import run_steps

ITERATIONS = 20
BASES = 10


def cpu_seconds(run: Callable[[], object], repeats: int) -> float:
    def once() -> float:
        began = time.process_time()
        run()
        return time.process_time() - began

    return min(once() for _ in range(repeats))


def main() -> None:
    limit_threads(1)
    threadpool_limits(1)
    _, samples, _, rate = next(scenes("simulated"))
    mixture = run_steps(paper_chain(Settings()).stft, Block(samples, rate))
    x = mixture.spectrogram

    def ours() -> np.ndarray:
        fit = fit_fastmnmf(mixture, random_fastmnmf(mixture, BASES, 0), ITERATIONS)
        return fit.images(x, range(x.shape[1]), [0])

    def theirs(dtype: type) -> Callable[[], np.ndarray]:
        spectra = x.transpose(2, 0, 1).astype(dtype)
        return lambda: pyroomacoustics.bss.fastmnmf(spectra, n_iter=ITERATIONS, n_components=BASES)

    ours()  # loads the kernel
    seconds = {
        "rcscme": cpu_seconds(ours, 5),
        "pyroomacoustics, single precision": cpu_seconds(theirs(np.complex64), 2),
        "pyroomacoustics, double precision": cpu_seconds(theirs(np.complex128), 2),
    }
    print(f"FastMNMF, {ITERATIONS} iterations and all images, on {' x '.join(map(str, x.shape))}, one thread")
    rows = [(name, f"{each:.3f}", f"{each / seconds['rcscme']:.1f}") for name, each in seconds.items()]
    print_table(("implementation", "CPU s", "ratio"), rows)

    start = random_mnmf(mixture, BASES, 0)
    each = cpu_seconds(lambda: fit_mnmf(mixture, start, 1), 2)
    tracemalloc.start()
    fit_mnmf(mixture, start, 1)
    print(f"\nMNMF: {each:.2f} CPU s an iteration, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at most")


if __name__ == "__main__":
    main()
