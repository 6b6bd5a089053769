import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme.kernels.matrices import covariance
from tests.planted import error, normal


@given(frequencies=st.integers(1, 20), channels=st.integers(1, 16), frames=st.integers(1, 600))
def test_it_is_the_mean_of_the_weighted_outer_products(frequencies, channels, frames):
    random = np.random.default_rng(0)
    x = normal(random, frequencies, channels, frames).astype(np.complex64)
    weights = random.standard_normal((frequencies, frames), np.float32)
    plain = np.einsum("fj,faj,fbj->fab", weights.astype(float), x.astype(complex), x.conj()) / frames
    found = covariance(x, weights=weights)
    assert error(found, plain) < 1e-13
    assert np.array_equal(found, found.conj().mT)
    assert (
        error(covariance(x, weights=np.stack([weights, -2 * weights])), np.stack([plain, -2 * plain])) < 1e-13
    )


def test_weights_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="cannot weight"):
        covariance(np.ones((2, 3, 4)), weights=np.ones((2, 5)))
