import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme.algorithms.plain import adjoint
from rcscme.kernels.matrices import covariance, invert, largest_eigenvalue, mean_power, multiply, whiten
from tests.planted import error, normal


@given(frequencies=st.integers(1, 35), size=st.integers(1, 16))
def test_each_operation_agrees_with_numpy(frequencies, size):
    random = np.random.default_rng(0)
    square, x = normal(random, frequencies, size, size), normal(random, frequencies, size, 37)
    hermitian = x @ adjoint(x) / 37
    assert error(multiply(square.mT, x), square.mT @ x) < 1e-13
    assert error(invert(square), np.linalg.inv(square)) < 1e-11
    assert error(covariance(x), hermitian) < 1e-13
    assert error(mean_power(x), np.mean(np.abs(x) ** 2, (1, 2))) < 1e-13
    assert error(largest_eigenvalue(hermitian), np.linalg.eigvalsh(hermitian)[:, -1]) < 1e-12
    whitened = whiten(hermitian, np.zeros((frequencies, size)), square)
    assert error(whitened, np.linalg.solve(np.linalg.cholesky(hermitian), square)) < 1e-12


def test_largest_eigenvalue_with_a_close_second():
    matrices = np.array([np.diag([1 - gap, 1, 0.5]) for gap in (0, *np.logspace(-12, -1, 23))], complex)
    assert largest_eigenvalue(matrices) == pytest.approx(1, abs=1e-9)


def test_inverse_pivots_and_refuses_a_singular_matrix():
    swap = np.array([[[0, 2j], [4, 0]]])
    np.testing.assert_allclose(invert(swap) @ swap, [np.eye(2)])
    with pytest.raises(np.linalg.LinAlgError):
        invert(np.ones((1, 2, 2)))


def test_stacks_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="cannot multiply"):
        multiply(np.ones((2, 3, 3)), np.ones((3, 3, 3)))
