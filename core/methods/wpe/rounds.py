"""The steps of rcscme-wpe that follow its first guide."""

from rcscme.finish import JudgedWaveform
from rcscme.methods.plus.framing import Framing
from rcscme.methods.wpe.wpd import wpd_beamform
from rcscme.metrics.blind import beam_confidence
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import keyed


@keyed("wpd_guide")
def better_guide(
    signal: Signal, guide: Waveform, window_ms: float, taps: int | None, delay: int, audio: AudioSettings
) -> Waveform:
    """A round before the last, whose result steers the next."""
    framing = Framing(signal, audio, window_ms)
    beam = wpd_beamform(framing, framing.spectra(guide.samples)[:, 0], taps, delay)
    return Waveform(framing.filtered(beam.image[:, None], beam.gain))


@keyed("wpd_output")
def last_round(
    signal: Signal,
    guide: Waveform,
    window_ms: float,
    taps: int | None,
    delay: int,
    gain_floor: float,
    audio: AudioSettings,
) -> JudgedWaveform:
    """The talker's direct sound. A share of the linear output fills the holes that the postfilter leaves."""
    framing = Framing(signal, audio, window_ms)
    beam = wpd_beamform(framing, framing.spectra(guide.samples)[:, 0], taps, delay)
    linear, filtered = framing.samples(beam.direct), framing.filtered(beam.direct, beam.gain)
    confidence = beam_confidence(
        signal.samples[framing.row], linear[framing.column], filtered[framing.column], signal.sample_rate
    )
    return JudgedWaveform(gain_floor * linear + (1 - gain_floor) * filtered, confidence)
