"""A user's module with a method, whose own step does what a test asks for."""

TEXT = """
from pathlib import Path

from rcscme.chain import last_step, paper_chain, wiener_waveform
from rcscme.signals import Waveform
from rcscme.steps import Method, Step

HERE = Path(__file__).parent
GAIN = {gain}


def scaled(samples):
    return GAIN * samples


def own(estimate: Waveform) -> Waveform:
    {first}
    return Waveform(scaled(estimate.samples))


def build(settings):
    chain = paper_chain(settings)
    inputs = (chain.stft, chain.scm, chain.em)
    wiener = Step("wiener", "em", wiener_waveform, inputs, {{"audio": settings.audio}})
    return last_step(chain.signal, Step("own", "em", own, (wiener,)), settings)


METHOD = Method("mine", "The paper's method, quieter", build)
"""


def write_method(folder, gain=0.5, first="pass"):
    """Gives the method as --method takes it. `first` is the first line of its step in the stage `em`."""
    (folder / "my_method.py").write_text(TEXT.format(gain=gain, first=first))
    return f"{folder}/my_method:METHOD"
