"""The kernels on processors other than this one."""

import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite import binding

import rcscme.kernels
from rcscme.algorithms.cacgmm import Mixture
from rcscme.algorithms.ilrma import ilrma
from rcscme.algorithms.power import phases_of, power_of, smooth
from rcscme.algorithms.stft import istft, stft
from rcscme.algorithms.wpe import wpe
from rcscme.kernels import denormals, matrices
from rcscme.kernels.vector import LANES

ARM = "aarch64-unknown-linux-gnu"
OTHER_WIDTH = """
import sys
import numba, numpy

# The package picks its width by the features that it sees on import. The code is still for this processor.
features, numba.config.CPU_FEATURES = numba.config.CPU_FEATURES, sys.argv[1]
from rcscme.kernels.vector import LANES
numba.config.CPU_FEATURES = features

from tests.core.kernels.test_targets import separate
numpy.savez(sys.argv[2], lanes=LANES, **separate())
"""


def separate():
    """Sizes that fill no whole number of vectors, tiles, runs or blocks."""
    random, window = np.random.default_rng(0), np.hamming(72)
    samples = (random.normal(size=(3, 3)) @ random.laplace(size=(3, 2650))).astype(np.float32)
    x = wpe(stft(samples, window, 18), taps=7, iterations=1)
    factors = random.uniform(size=(3, 37, 7)), random.uniform(size=(3, 7, x.shape[2]))
    result = ilrma(x, np.eye(3), *factors, iterations=5)
    dry = {"dry": x, "in_blocks": wpe(np.concatenate([x, x[..., ::-1], x.conj()], 2), taps=13, iterations=2)}
    return dry | {"demixing": result.demixing, "activations": result.activations, "cost": result.cost}


def test_the_other_vector_width_gives_the_same_bits(tmp_path):
    """ILRMA magnifies a change in the last bit, so it and what comes before it must not make one."""
    command = [sys.executable, "-c", OTHER_WIDTH, "+avx512f" * (LANES == 8), tmp_path / "other.npz"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[3], check=True)
    other = np.load(tmp_path / "other.npz")
    assert {int(other["lanes"]), LANES} == {8, 16}
    for name, own in separate().items():
        assert np.array_equal(own, other[name]), name


def compiled_kernels():
    """Run the kernels, and give the LLVM code of each."""
    from rcscme.methods.baselines.fastmnmf import fastmnmf_start, iterate_fastmnmf

    found = separate()
    x, prior = found["dry"], np.ones((2, found["dry"].shape[2]))
    istft(x, np.hamming(72), 18, 2650)
    rcscme.extract_target(x, found["demixing"], 0)
    start = fastmnmf_start(found["demixing"], 0.1, np.ones((3, 37, 7)), found["activations"])
    next(iterate_fastmnmf(x, start, [1]))
    model = Mixture(x, np.arange(2))
    model.iterate(prior)
    model.masks(prior)
    smooth(power_of(phases_of(x[:, 0])))
    matrices.multiply(found["demixing"], x)
    for entry in pkgutil.iter_modules(rcscme.kernels.__path__):
        module = importlib.import_module(f"rcscme.kernels.{entry.name}")
        for name, kernel in vars(module).items():
            if module is not denormals and getattr(kernel, "targetoptions", {}).get("nogil"):
                assert kernel.overloads, f"{entry.name}.{name} has not run"
                # inspect_llvm gives nothing for a kernel that came from the cache.
                yield name, str(next(iter(kernel.overloads.values())).library._get_module_for_linking())


def for_arm(code):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        machine = binding.Target.from_triple(ARM).create_target_machine(opt=1)
    except RuntimeError:
        pytest.skip("this llvmlite has no target for aarch64")
    assert "llvm.x86" not in code
    module = binding.parse_assembly(re.sub(r'"(target-cpu|target-features|tune-cpu)"="[^"]*"', "", code))
    module.triple, module.data_layout = ARM, str(machine.target_data)
    return machine.emit_assembly(module)


def test_every_kernel_compiles_for_arm(monkeypatch):
    assembly = [(name, for_arm(code)) for name, code in compiled_kernels()]
    vectorised = {name for name, code in assembly if re.search(r"fmla\s+v\d+\.(4s|2d)", code)}
    assert vectorised >= {"sweep", "update_activations", "advance", "_subtract", "iterate", "_analyse"}

    monkeypatch.setattr(denormals, "X86", False)
    set_mode = numba.njit("int64(int64)")(denormals._set_mode.py_func)
    assert "ret" in for_arm(set_mode.inspect_llvm(set_mode.signatures[0]))
