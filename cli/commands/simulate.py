"""rcscme simulate"""

from typing import Annotated

from typer import Option

from rcscme.cli import options, scene_options


def command(
    speech: scene_options.Speech,
    output: options.OutputFolder,
    noise: scene_options.Noise = None,
    babble: scene_options.Babble = None,
    noises: scene_options.Noises = None,
    responses: scene_options.Responses = None,
    talker_responses: scene_options.TalkerResponses = None,
    scene: scene_options.SceneAssignments = None,
    snr: Annotated[
        float | None, Option(metavar="DB", help="Speech-to-noise ratio.", show_default="0")
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="N", help="Picks the talkers and excerpts.", show_default="0")
    ] = None,
) -> None:
    """Make a corpus with references from your own speech and noise.

    Example: rcscme simulate --speech JNAS/WAVES_HS --noise DEMAND --snr 5 -o scenes
    """
    import shlex

    from rich.progress import track

    from rcscme.cli import console
    from rcscme.flows.simulation.scenes import Materials, Simulation
    from rcscme.simulation import SceneSettings
    from rcscme.storage import files

    flags = {name: value for name, value in (("snr_db", snr), ("seed", seed)) if value is not None}
    settings = SceneSettings().updated(options.assigned(scene, "--scene", "snr_db=5") | flags)
    materials = Materials(speech, noise, babble, responses, talker_responses)
    simulation = Simulation(materials, settings, scene_options.names(noises))
    written = track(
        simulation.write(files.absolute(output)),
        "Mixing",
        len(simulation.scenes),
        console=console.err,
        disable=not console.err.is_terminal,
    )
    kinds = dict.fromkeys(each.noise for each in written)
    mixtures, targets = (shlex.quote(files.join(output, part)) for part in ("mixture", "target"))
    console.out.print(f"Wrote {console.count(len(simulation.scenes), 'scene')} with {', '.join(kinds)}.")
    console.out.print(f"Next: rcscme run {mixtures} --references {targets} -o enhanced")
