"""The algorithms as their papers write them, in plain NumPy and double precision.

These modules are for reading, and the tests hold the compiled code to them. They have no floors, so they
fail on silence and on dead channels. The compiled twins are in kernels/.

    ilrma            the demixing matrix W (Kitamura et al. 2016)
    scm              the steering vector and the rank-deficient noise covariance, equations (6) and (7)
    em               the paper's EM and Wiener filter, equations (16) to (35)
    em_matrix_free   the same EM in the coordinates that the kernel uses
    wpe              dereverberation (Nakatani et al. 2010)
    cacgmm           the masks of guided source separation (Boeddeker et al. 2018)
    fastmnmf         the full-rank baseline (Sekiguchi et al. 2019)

"The paper" is Kondo, Kubo, Takamune, Kitamura and Saruwatari, ICASSP 2021, and the numbers are its own.

Shapes are written with the paper's letters: I frequencies, J frames and M microphones, and K for the bases
of an NMF or the classes of a mixture model. A spectrogram is (I, M, J) wherever it is passed in or out.

    symbol   paper          shape       meaning
    x        x_ij           (I, M, J)   the STFT of the microphones
    W        W_i            (I, M, M)   the demixing matrix, whose outputs are y = W x
    target   n_t                        the output that holds the talker
    a        a_i^(t)        (I, M)      the talker's steering vector
    s        s_ij^(t)       (I, J)      the talker's dry spectrum; their image is a s
    r_t      r_ij^(t)       (I, J)      the variance of s
    r_n      r_ij^(n)       (I, J)      the variance of the noise
    R_prime  R'_i^(n)       (I, M, M)   the noise's spatial covariance matrix (SCM) as ILRMA finds it
    u        u_i            (I, M)      the unit null vector of R_prime, whose rank is M - 1
    c        c_i            (I, M)      the basis that R_prime lacks
    R_n      R_i^(n)        (I, M, M)   the noise's full-rank SCM, R_prime + c c^H
    alpha, beta                         the shape and scale of the inverse gamma prior on r_t
"""

import numpy as np


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().mT


def outer(vectors: np.ndarray) -> np.ndarray:
    """Return v v^H for each vector in a stack: (..., M) -> (..., M, M)."""
    return vectors[..., :, None] * vectors[..., None, :].conj()
