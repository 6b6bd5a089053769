"""Table 1 of Kondo, Kubo, Takamune, Kitamura and Saruwatari (ICASSP 2021): SDR improvement in dB."""

NOISES = ("babble", "station", "traffic", "cafe")

# For each noise: the peak and, for an iterative method, the score after 200 iterations.
TABLE: dict[str, tuple[tuple[float, ...], ...]] = {
    "ilrma": ((6.1,), (6.2,), (4.7,), (6.4,)),
    "bssa": ((6.8,), (6.9,), (5.7,), (7.2,)),
    "mwf1": ((6.1,), (6.9,), (5.8,), (7.0,)),
    "mwf2": ((6.9,), (7.2,), (5.6,), (7.4,)),
    "fastmnmf": ((1.7, 1.7), (2.6, 2.5), (2.9, 2.8), (2.6, 2.6)),
    "ilrma-fastmnmf": ((6.5, 6.2), (6.6, 6.6), (5.4, 5.4), (7.3, 7.3)),
    "rcscme-conventional": ((8.4, 7.5), (9.5, 8.9), (7.5, 7.2), (9.6, 8.9)),
    "rcscme": ((8.8, 8.4), (10.7, 10.4), (8.8, 8.7), (10.6, 10.2)),
}


def noise_kind(name: str) -> str | None:
    """The paper's noise that a name stands for, as DEMAND's PSTATION stands for station."""
    return next((kind for kind in NOISES if kind in name.lower()), None)


def published(method: str, noise: str) -> tuple[float, ...]:
    kind = noise_kind(noise)
    return TABLE[method][NOISES.index(kind)] if kind and method in TABLE else ()
