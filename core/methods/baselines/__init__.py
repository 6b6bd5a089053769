"""The methods that the paper compares with. docs/methods.md defines each."""

from rcscme.chain import build_demixing_only
from rcscme.methods.baselines import full_rank, postfilters
from rcscme.steps import Method

METHODS = (
    *postfilters.METHODS,
    *full_rank.METHODS,
    Method("auxiva", "AuxIVA's output for the talker", build_demixing_only, {"ilrma.model": "auxiva"}),
)
