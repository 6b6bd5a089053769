import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ssspy.bss.ilrma import GaussILRMA
from ssspy.bss.iva import AuxLaplaceIVA

from rcscme.algorithms.ilrma import auxiva, ilrma, separate
from rcscme.algorithms.plain import ilrma as plain
from rcscme.algorithms.stft import framing, stft
from rcscme.settings import IlrmaSettings, StftSettings
from tests.planted import as_mixture, error, planted, start


def images(x, w):
    """Outputs at microphone 0, which have no arbitrary scale."""
    return np.linalg.inv(w)[:, 0, :, None] * (w @ x)


@given(
    channels=st.integers(2, 16),
    frequencies=st.integers(1, 35),
    frames=st.integers(90, 130),
    bases=st.integers(1, 23),
)
def test_kernel_follows_the_equations(channels, frequencies, frames, bases):
    x, _ = planted(channels, frequencies, frames)
    found = ilrma(x, *start(x, bases), 3)
    w, b, a = plain.ilrma(x, *start(x, bases), 3)
    assert error(found.demixing @ x, w @ x) < 1e-3
    assert error(found.bases, b) < 1e-3
    assert error(found.activations, a) < 1e-3


def test_a_given_demixing_is_the_start_and_is_left_unchanged():
    x, mixing = planted()
    given_start = (np.linalg.inv(mixing), *start(x)[1:])
    kept = [each.copy() for each in given_start]
    found, wanted = ilrma(x, *given_start, 5), plain.ilrma(x, *kept, 5)
    assert error(found.demixing, wanted[0]) < 1e-4
    assert found.cost[-1] == pytest.approx(plain.cost(x, *wanted), abs=1e-4)
    assert all(map(np.array_equal, given_start, kept))


@pytest.mark.parametrize(("spacing", "frames"), [(1, 75), (1e-3, 75), (1, 20_000)])
def test_agrees_with_ssspy_from_the_same_start(spacing, frames):
    x, _ = planted(4, 21 if frames < 100 else 2, frames, spacing=spacing)
    w, b, a = start(x)
    peer = GaussILRMA(4, normalization=False, scale_restoration=False, record_loss=False)
    peer(x.transpose(1, 0, 2), n_iter=10, demix_filter=w.copy(), basis=b.copy(), activation=a.copy())
    assert error(images(x, ilrma(x, w, b, a, 10).demixing), images(x, peer.demix_filter)) < 0.01


def test_follows_the_equations_on_a_real_close_array(data):
    import soundfile

    audio, rate = soundfile.read(min((data / "scenes/simulated/mixture").glob("*.flac")))
    x = stft(audio.T / audio.std(), *framing(StftSettings(), rate))[:96]  # the worst conditioned bins
    found, wanted = ilrma(x, *start(x, 10), 10), plain.ilrma(x, *start(x, 10), 10)
    assert error(images(x, found.demixing), images(x, wanted[0])) < 0.01


@pytest.mark.parametrize("channels", [2, 5])
def test_cost_never_rises_and_is_reported(channels):
    x, _ = planted(channels)
    runs = [ilrma(x, *start(x), count) for count in range(1, 26)]
    costs = np.array([plain.cost(x, run.demixing, run.bases, run.activations) for run in runs])
    assert costs[0] < plain.cost(x, *start(x))
    assert (np.diff(costs) < 0).all()
    assert runs[-1].iteration.tolist() == [1, 2, 5, 10, 20, 25]
    assert runs[-1].cost == pytest.approx(costs[runs[-1].iteration - 1], abs=1e-4)
    traced = ilrma(x, *start(x), 25, trace=True)
    assert traced.iteration.tolist() == list(range(1, 26))
    assert traced.cost == pytest.approx(costs, abs=1e-4)


def test_auxiva_agrees_with_ssspy():
    x, _ = planted()
    peer = AuxLaplaceIVA(scale_restoration=False, record_loss=False)
    peer(x.transpose(1, 0, 2), n_iter=15)
    found = separate(as_mixture(x), IlrmaSettings(model="auxiva", iterations=15))
    assert error(images(x, found.demixing), images(x, peer.demix_filter)) < 1e-3
    variance = np.sqrt(plain.output_power(x, found.demixing).mean(1, keepdims=True))
    assert error(found.bases @ found.activations, variance.repeat(len(x), 1)) < 1e-4


def test_auxiva_cost_never_rises_and_is_reported():
    x, _ = planted()
    runs = [auxiva(x, start(x)[0], count) for count in range(1, 13)]
    costs = np.array([plain.auxiva_cost(x, run.demixing) for run in runs])
    assert (np.diff(costs) < 0).all()
    assert runs[-1].cost == pytest.approx(costs[runs[-1].iteration - 1], abs=1e-4)
    assert auxiva(x, start(x)[0], 12, trace=True).cost == pytest.approx(costs, abs=1e-4)


@pytest.mark.parametrize("model", ["ilrma", "auxiva"])
def test_recovers_a_planted_mixing(model):
    x, mixing = planted(frames=400)
    gains = np.abs(separate(as_mixture(x), IlrmaSettings(model=model, bases=1)).demixing @ mixing) ** 2
    shares = (gains / gains.sum(2, keepdims=True)).mean(0)
    assert sorted(shares.argmax(1)) == [0, 1, 2]
    assert shares.max(1).min() > 0.95


def test_the_seed_decides_the_start():
    mixture = as_mixture(planted()[0])
    first, again, other = (separate(mixture, IlrmaSettings(iterations=2, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.demixing, again.demixing)
    assert error(other.demixing, first.demixing) > 0.01
