"""The neural networks that score speech: where their weights are, and the audio that they take."""

import functools
import math
import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from rcscme.errors import InputError

# ONNX Runtime reports usage to Microsoft unless this is set before it starts. A user's own value wins.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

NETWORK_RATE = 16000
SPEECH_RMS = 0.05  # -26 dBFS, the usual level of speech tests
_SHORTEST = NETWORK_RATE // 10  # an encoder's convolutions need some length

MonoReader = Callable[[int, int], np.ndarray]  # from `start` and `stop` to the samples of one channel


def require(purpose: str, extra: str, *packages: str) -> None:
    """Name the extra if one of its packages is missing. Imports none of them."""
    for package in packages:
        if find_spec(package) is None:
            raise InputError(
                f"{purpose} needs the package {package}. Install it with: pip install '.[{extra}]' "
                f"in the rcscme checkout (the extra rcscme[{extra}])."
            )


def packaged_file(package: str, name: str) -> Path:
    """Find a file inside an installed package. The package's own code, which can download, is never run."""
    spec = find_spec(package)
    path = Path(spec.origin).parent / name if spec and spec.origin else None
    if path is None or not path.is_file():
        raise InputError(
            f"The package {package} is missing or lacks {name}. Install the version that rcscme names, "
            "with: pip install '.[asr,mos]' in the rcscme checkout."
        )
    return path


@functools.cache
def network(package: str, name: str) -> Any:
    """Open an inference session on one thread, since a run has a worker for each core."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    path = str(packaged_file(package, name))
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def at_network_rate(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Convert one channel to float32 at 16 kHz."""
    if np.ndim(samples) != 1:
        raise InputError(f"The audio has shape {np.shape(samples)}. Give one channel, as (samples,).")
    if not np.isfinite(samples).all():
        raise InputError("The audio holds NaN or infinite samples.")
    if sample_rate != NETWORK_RATE and len(samples):
        from scipy.signal import resample_poly

        common = math.gcd(sample_rate, NETWORK_RATE)
        samples = resample_poly(samples.astype(np.float64), NETWORK_RATE // common, sample_rate // common)
    return np.array(samples, np.float32)


def at_speech_level(samples: np.ndarray) -> np.ndarray | None:
    """Scale an utterance to the usual level of speech. Return None if it is silent or too short to hear."""
    spread = float(samples.std(dtype=np.float64)) if len(samples) >= _SHORTEST else 0.0
    return (samples.astype(np.float64) * (SPEECH_RMS / spread)).astype(np.float32) if spread else None


def without_loop(tokens: list[int]) -> list[int]:
    """Keep once a phrase that a decoder repeated until it was stopped, as happens on noise.

    >>> without_loop([7, 1, 2, 1, 2, 1, 2, 1])
    [7, 1, 2]
    """
    kept = len(tokens)
    for period in range(1, len(tokens) // 2 + 1):
        end = len(tokens)
        while end > period and tokens[end - 1] == tokens[end - 1 - period]:
            end -= 1
        if len(tokens) - end >= max(period, 3):
            kept = min(kept, end)
    return tokens[:kept]
