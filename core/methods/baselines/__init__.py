"""The methods that the paper compares with. docs/baselines.md defines each."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rcscme.chain import build_demixing_only, paper_chain
from rcscme.methods.baselines import full_rank, postfilters
from rcscme.settings import Settings
from rcscme.steps import Method, Step

Run = Callable[..., Any]


def _postfiltered(run: Run, section: str, settings: Settings) -> Step:
    chain = paper_chain(settings)
    return chain.ending("postfilter", run, (chain.stft, chain.scm), settings=getattr(settings, section))


def _from_random(begin: Run, fit: Run, settings: Settings) -> Step:
    chain = paper_chain(settings)
    draw = {"bases": settings.ilrma.bases, "seed": settings.ilrma.seed}
    fitted = _fitted(fit, chain.stft, Step("start", "em", begin, (chain.stft,), draw, bulky=True), settings)
    return chain.ending("wiener", full_rank.chosen_source, (chain.stft, fitted), choice=settings.scm)


def _from_ilrma(begin: Run, fit: Run, settings: Settings) -> Step:
    chain = paper_chain(settings)
    reads = {"epsilon": settings.mnmf.epsilon}
    start = Step("start", "em", begin, (chain.ilrma,), reads, bulky=True, reads_factors=True)
    inputs = (chain.stft, _fitted(fit, chain.stft, start, settings), chain.scm)
    return chain.ending("wiener", full_rank.inherited_source, inputs)


def _fitted(fit: Run, stft: Step, start: Step, settings: Settings) -> Step:
    return Step("em", "em", fit, (stft, start), {"iterations": settings.mnmf.iterations}, slow=True)


_bssa = partial(_postfiltered, postfilters.bssa_waveform, "bssa")
_mwf1 = partial(_postfiltered, postfilters.mwf1_waveform, "mwf")
_mwf2 = partial(_postfiltered, postfilters.mwf2_waveform, "mwf")
_fastmnmf = partial(_from_random, full_rank.random_fastmnmf, full_rank.fit_fastmnmf)
_ilrma_fastmnmf = partial(_from_ilrma, full_rank.fastmnmf_from_ilrma, full_rank.fit_fastmnmf)
_mnmf = partial(_from_random, full_rank.random_mnmf, full_rank.fit_mnmf)
_ilrma_mnmf = partial(_from_ilrma, full_rank.mnmf_from_ilrma, full_rank.fit_mnmf)
# An iteration of MNMF takes over a hundred times as long as one of FastMNMF.
_FEWER_ITERATIONS = {"mnmf.iterations": 30}

METHODS: tuple[Method, ...] = (
    Method("bssa", "Delay-and-sum, then spectral subtraction of ILRMA's noise estimate", _bssa),
    Method("mwf1", "ILRMA, then a Wiener gain with noise tracked in the talker's output", _mwf1),
    Method("mwf2", "ILRMA, then a Wiener gain with noise taken from the other outputs", _mwf2),
    Method("fastmnmf", "FastMNMF from a random start", _fastmnmf),
    Method("ilrma-fastmnmf", "FastMNMF started from ILRMA", _ilrma_fastmnmf),
    Method("mnmf", "Multichannel NMF from a random start; slow", _mnmf, _FEWER_ITERATIONS),
    Method("ilrma-mnmf", "Multichannel NMF started from ILRMA; slow", _ilrma_mnmf, _FEWER_ITERATIONS),
    Method("auxiva", "AuxIVA's output for the talker", build_demixing_only, {"ilrma.model": "auxiva"}),
)
