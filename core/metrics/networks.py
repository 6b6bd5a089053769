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
    """A file inside an installed package. The package's own code, which can download, is never run."""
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
    """An inference session on one thread, since a run has a worker for each core."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    path = str(packaged_file(package, name))
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def at_network_rate(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """One channel as float32 at 16 kHz."""
    if np.ndim(samples) != 1:
        raise InputError(f"The audio has shape {np.shape(samples)}. Give one channel, as (samples,).")
    if not np.isfinite(samples).all():
        raise InputError("The audio holds NaN or infinite samples.")
    if sample_rate != NETWORK_RATE and len(samples):
        from scipy.signal import resample_poly

        common = math.gcd(sample_rate, NETWORK_RATE)
        samples = resample_poly(samples.astype(np.float64), NETWORK_RATE // common, sample_rate // common)
    return np.array(samples, np.float32)
