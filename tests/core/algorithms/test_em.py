import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcscme
from rcscme.algorithms.em import iterate_em, trace_variances, wiener_filter
from rcscme.algorithms.ilrma import auxiva, ilrma
from rcscme.algorithms.plain import em as paper
from rcscme.algorithms.plain import em_matrix_free, outer
from rcscme.algorithms.plain.scm import estimate_scm
from rcscme.algorithms.scm import spatial_model
from rcscme.settings import EmSettings
from tests.planted import as_mixture, error, normal, planted, start

ALPHAS = {"learned": 0.1, "fixed": 2.5}
BETA = EmSettings().beta


def problem(channels=3, frequencies=5, frames=40, target=1):
    """A spectrogram, and a spatial model from a demixing that is only roughly right."""
    x, mixing = planted(channels, frequencies, frames)
    demixing = np.linalg.inv(mixing + 0.2 * normal(np.random.default_rng(1), *mixing.shape))
    return x, spatial_model(x, demixing, target, np.zeros(channels))


def states(x, model, basis, stops):
    return iterate_em(x, model, EmSettings(basis=basis, alpha=ALPHAS[basis]), stops)


def parameters(found):
    return paper.Parameters(found.target_variance, found.noise_variance, found.missing_basis)


def image(x, model, variances):
    return model.steering[:, :, None] * wiener_filter(x, model, variances)[:, None]


@pytest.mark.parametrize("basis", ALPHAS)
@pytest.mark.parametrize(
    ("dtype", "iterations", "tolerance"),
    [(complex, 1, 1e-8), (complex, 10, 1e-8), (complex, 200, 1e-8), ("c8", 1, 1e-3), ("c8", 10, 1e-3)],
)
def test_published_vectors(data, basis, dtype, iterations, tolerance):
    cases = np.load(data / "em-vectors.npz")
    x, demixing = cases["spectrogram"].astype(dtype), cases["demixing"].astype(dtype)
    found = rcscme.extract_target(x, demixing, int(cases["target"]), basis, iterations, ALPHAS[basis])
    assert found.dtype == x.dtype
    assert error(found, cases[f"{basis}_{iterations}"]) < tolerance


@pytest.mark.parametrize("basis", ALPHAS)
@pytest.mark.parametrize("iterations", [1, 10, 200])
@pytest.mark.parametrize("form", [paper, em_matrix_free], ids=["matrices", "matrix-free"])
def test_plain_forms_give_the_published_vectors(data, form, basis, iterations):
    cases = np.load(data / "em-vectors.npz")
    arguments = (
        cases["spectrogram"],
        cases["demixing"],
        int(cases["target"]),
        basis,
        iterations,
        ALPHAS[basis],
    )
    assert error(form.extract_target(*arguments), cases[f"{basis}_{iterations}"]) < 1e-8


@given(channels=st.integers(2, 16), frequencies=st.integers(1, 18), basis=st.sampled_from(list(ALPHAS)))
def test_kernel_follows_the_matrix_updates(channels, frequencies, basis):
    x, model = problem(channels, frequencies, target=frequencies % channels)
    given = x, model.demixing, model.target
    scm = estimate_scm(*given)
    theta = paper.initial_parameters(*given, scm)
    assert error(model.noise_covariance, scm.R_prime) < 1e-10
    assert error(model.steering, scm.a) < 1e-10
    for count, found in enumerate(states(x, model, basis, range(3))):
        assert error(found.target_variance, theta.r_t) < 1e-7
        assert error(found.noise_variance, theta.r_n) < 1e-7
        assert error(outer(found.missing_basis), outer(theta.c)) < 1e-7
        wanted = paper.wiener_filter(x, scm, theta)
        assert error(image(x, model, found), wanted) < 1e-7
        assert error(em_matrix_free.extract_target(*given, basis, count, ALPHAS[basis]), wanted) < 1e-7
        theta = paper.m_step(scm, theta, paper.e_step(x, scm, theta), basis, ALPHAS[basis], BETA)


@pytest.mark.parametrize("basis", ALPHAS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(complex, 1e-6), ("c8", 1e-3)])
def test_log_likelihood_rises_at_every_frequency_and_is_traced(basis, dtype, tolerance):
    x, model = problem()
    scm, alpha = estimate_scm(x, model.demixing, model.target), ALPHAS[basis]
    found = list(states(x, model, basis, range(40)))
    wanted = np.array([paper.log_likelihood(x, scm, parameters(each), alpha, BETA) for each in found])
    assert (np.diff(wanted, axis=0) > 0).all()

    traced = trace_variances(as_mixture(x.astype(dtype)), model, EmSettings(basis, 39, alpha))
    assert traced.iteration.tolist() == list(range(40))
    assert traced.log_likelihood == pytest.approx(wanted.mean(1), abs=tolerance)
    assert (np.diff(traced.log_likelihood) > 0).all()


def test_claim_1():
    """inv(R' + c c^H) c = u / (c^H u), equation (25), turns the M-step for c into a closed form.

    The identity holds for any c, so the EM's c must also be where the M-step's gradient vanishes, (24).
    """
    x, model = problem(4)
    before, after = states(x, model, "learned", [4, 5])
    c = after.missing_basis
    u = model.demixing[:, model.target].conj()
    assert np.abs(model.noise_covariance @ u[..., None]).max() < 1e-10
    solved = np.linalg.solve(model.noise_covariance + outer(c), c[..., None])[..., 0]
    assert error(solved, u / (c.conj() * u).sum(1, keepdims=True)) < 1e-8

    moments = paper.e_step(x, estimate_scm(x, model.demixing, model.target), parameters(before))
    scatter = np.mean(moments.R_n_hat / before.noise_variance[..., None, None], 1)
    assert error((scatter @ solved[..., None])[..., 0], c) < 1e-7
    assert error(before.missing_basis, c) > 1e-3


def test_stops_change_nothing_and_earlier_states_are_kept():
    x, model = problem()
    x, stops = x.astype(np.complex64), [0, 1, 4, 9]
    for count, found in zip(stops, list(states(x, model, "learned", stops)), strict=True):
        alone = next(states(x, model, "learned", [count]))
        assert all(map(np.array_equal, vars(found).values(), vars(alone).values()))


def scaled(x, index, factor):
    x = x.copy()
    x[index] *= factor
    return x


def rank_one(x):
    return normal(np.random.default_rng(2), *x.shape[:2], 1) * x[:, :1]


HARD_INPUTS = {
    "silence": lambda x: 0 * x,
    "silent frames": lambda x: scaled(x, np.s_[..., 10:50], 0),
    "one sounding frame": lambda x: scaled(x, np.s_[..., 1:], 0),
    "empty band": lambda x: scaled(x, np.s_[8:], 0),
    "faint band": lambda x: scaled(x, np.s_[8:], 1e-7),
    "dead channel": lambda x: scaled(x, np.s_[:, 1], 0),
    "equal channels": lambda x: x[:, :1].repeat(x.shape[1], 1),
    "no noise": rank_one,
    "badly conditioned": lambda x: rank_one(x) + 1e-4 * x,
    "one frame": lambda x: x[..., :1],
    "three frames": lambda x: x[..., :3],
    "very quiet": lambda x: 1e-8 * x,
    "very loud": lambda x: 1e8 * x,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("channels", [2, 4, 16])
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_hard_input_gives_a_bounded_result(name, channels):
    x = HARD_INPUTS[name](planted(channels, 16, 60)[0]).astype(np.complex64)
    for separation in (ilrma(x, *start(x), 100), auxiva(x, start(x)[0], 50)):
        assert all(np.isfinite(array).all() for array in vars(separation).values())
        assert (np.diff(separation.cost) < 1e-3).all()
        model = spatial_model(x, separation.demixing, channels - 1, np.zeros(channels))
        traced = trace_variances(as_mixture(x), model, EmSettings(iterations=3))
        assert np.isfinite(traced.log_likelihood).all()
        for basis in ALPHAS:
            for found in states(x, model, basis, [0, 10, 200]):
                assert np.linalg.norm(image(x, model, found)) <= 2 * np.linalg.norm(x.astype(complex))


@pytest.mark.parametrize("channels", [2, 4, 16])
def test_a_talker_without_noise_comes_back_whole(channels):
    x, mixing = planted(channels)
    clean = (mixing[:, :, :1] * x[:, :1]).astype(np.complex64)
    assert error(rcscme.extract_target(clean, np.linalg.inv(mixing), 0), clean) < 1e-3
