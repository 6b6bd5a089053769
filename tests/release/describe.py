"""Run by a release and by the checkout alike: `describe.py CLIP FOLDER` saves what programs rely on."""

import inspect
import json
import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import soundfile
import typer

import rcscme
from rcscme.cli.main import app
from rcscme.methods import METHODS

PUBLIC = {
    "rcscme": ("enhance", "extract_target"),
    "rcscme.storage": ("open_stage",),
    "rcscme.flows.scheduled": ("enhance_corpus",),
    "rcscme.chain": ("demixed_waveform", "last_step", "paper_chain", "wiener_waveform"),
    "rcscme.signals": ("Waveform",),
    "rcscme.steps": ("Method", "Step"),
}


def flags(command, path="rcscme"):
    for parameter in command.params:
        for name in (*parameter.opts, *parameter.secondary_opts):
            yield f"{path} {name}", repr(parameter.default)
    for name, inner in getattr(command, "commands", {}).items():
        yield f"{path} {name}", ""
        yield from flags(inner, f"{path} {name}")


def arguments():
    for module, names in PUBLIC.items():
        for name in names:
            function = getattr(import_module(module), name)
            for place, each in enumerate(
                inspect.signature(getattr(function, "fn", function)).parameters.values()
            ):
                position = "" if each.kind is each.KEYWORD_ONLY else place
                yield f"{module}.{name}({each.name})", f"{position} {each.default!r}"


def settings():
    for method in METHODS.values():
        for name, _, value in method.settings().entries():
            yield f"{method.name}: {name}", repr(value)


def main(clip, folder):
    interface = dict([*flags(typer.main.get_command(app)), *arguments(), *settings()])
    Path(folder, "interface.json").write_text(json.dumps(interface))
    audio, rate = soundfile.read(clip)
    warnings.simplefilter("ignore")
    quick = {"mnmf.iterations": 3}
    # The second set shows what rounding does to each method: its input differs in the last bit.
    jitter = 1 + 6e-8 * np.random.default_rng(0).standard_normal(audio.shape)
    for file, given in (("outputs", audio), ("jittered", audio * jitter)):
        np.savez(
            Path(folder, file),
            **{name: rcscme.enhance(given, rate, name, settings=quick) for name in METHODS},
        )
    print(Path(rcscme.__file__).parent)


if __name__ == "__main__":
    main(*sys.argv[1:])
