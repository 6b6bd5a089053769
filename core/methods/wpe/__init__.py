"""rcscme-wpe: the paper's chain behind WPE finds the talker, and guides rounds of a WPD beamformer."""

from dataclasses import replace

from rcscme.algorithms.wpe import without_wpe
from rcscme.chain import Chain, paper_chain
from rcscme.methods.defence import defended
from rcscme.methods.following import with_following
from rcscme.methods.guided import build_guided
from rcscme.methods.plus import further_windows, mean_estimate
from rcscme.methods.plus.filters import gate, restore
from rcscme.methods.wpe.wpd import better_guide, last_round
from rcscme.settings import Settings
from rcscme.steps import Method, Step

# Many bases tell bursts of noise from the talker. Few tie the frequencies together, which helps in babble.
FEW_BASES = 2


def build(settings: Settings) -> Step:
    at_reference = replace(settings.audio, all_channels=False)
    first = paper_chain(replace(settings, audio=at_reference))
    guide, signal = _first_guide(first), without_wpe(first.signal)  # each round dereverberates afresh
    echo = {"taps": settings.wpe.taps, "delay": settings.wpe.delay}
    *earlier, last = settings.wpd.windows_ms
    for number, window_ms in enumerate(earlier, 1):
        reads = echo | {"window_ms": window_ms, "audio": at_reference}
        guide = Step(f"wpd-{number}", "audio", better_guide, (signal, guide), reads, bulky=True)
    reads = echo | {"window_ms": last, "gain_floor": settings.wpd.gain_floor, "audio": settings.audio}
    fixed = Step("wpd", "audio", last_round, (signal, guide), reads, bulky=True)
    estimate = with_following(signal, fixed, settings, settings.wpd.gain_floor)
    return defended(signal, estimate, settings, dry=True)


def _first_guide(first: Chain) -> Step:
    settings, audio = first.settings, {"audio": first.settings.audio}
    few_bases = replace(settings, ilrma=replace(settings.ilrma, bases=FEW_BASES))
    guide = mean_estimate(first, {"-few-bases": few_bases} | further_windows(few_bases))
    if settings.gate.enabled:
        reads = audio | {"lowest_hz": settings.gate.lowest_hz}
        guide = Step("gate", "audio", gate, (first.signal, guide), reads, bulky=True)
    return Step("guide", "audio", restore, (first.signal, guide), audio, bulky=True)


METHODS = (
    Method(
        "rcscme-wpe",
        "For speech recognition: removes reverberation as well as noise",
        build,
        {
            "wpe.enabled": True,
            "wpe.iterations": 1,
            "ilrma.iterations": 40,
            "scm.rule": "sparsity",
            "resolutions.windows_ms": 192,
        },
        turns=build_guided,
    ),
)
