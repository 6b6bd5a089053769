"""rcscme experiment"""

from typing import Annotated

from typer import Option

from rcscme.cli import options, scene_options

_PRESET = "full: the paper's 240 trials for each noise. small: 6. tiny: a check that it runs."


def command(
    speech: scene_options.Speech,
    output: options.OutputFolder,
    noise: scene_options.Noise = None,
    preset: Annotated[str, Option(metavar="NAME", help=_PRESET)] = "full",
    methods: Annotated[
        str | None,
        Option(
            metavar="ilrma,rcscme", help="Methods to compare.", show_default="the paper's and rcscme-plus"
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        Option(metavar="N", min=1, max=1000, help="Random starts for each scene.", show_default=False),
    ] = None,
    babble: scene_options.Babble = None,
    noises: scene_options.Noises = None,
    responses: scene_options.Responses = None,
    talker_responses: scene_options.TalkerResponses = None,
    scene: scene_options.SceneAssignments = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
) -> None:
    """Run the paper's experiment on your speech and noise, and write its table and figure.

    Example: rcscme experiment --speech JNAS/WAVES_HS --noise DEMAND --preset small -o experiment
    """
    from rcscme.cli import console
    from rcscme.cli.progress import ProgressDisplay
    from rcscme.errors import unknown_name
    from rcscme.flows.experiment.grid import DEFAULT_METHODS, PRESETS, paper_noises, plan_variants
    from rcscme.flows.formatting import duration
    from rcscme.flows.simulation.scenes import Materials, Simulation, find_talkers_and_noises
    from rcscme.simulation import SceneSettings
    from rcscme.storage import files

    if preset not in PRESETS:
        raise unknown_name("preset", preset, PRESETS)
    chosen = PRESETS[preset]
    changes = {**chosen.changes, **options.method_and_changes(None, config, assignments, None)[1]}
    variants = plan_variants(scene_options.names(methods) or DEFAULT_METHODS, changes)
    settings = SceneSettings().updated({**chosen.scene, **options.assigned(scene, "--scene", "snr_db=5")})
    materials = Materials(speech, noise, babble, responses, talker_responses)
    wanted = scene_options.names(noises) or paper_noises(find_talkers_and_noises(materials, settings)[1])
    simulation = Simulation(materials, settings, wanted)

    from rcscme.flows.experiment.flow import run_experiment
    from rcscme.flows.experiment.outputs import TABLES
    from rcscme.tasks.experiment.trial import Experiment

    folder = files.absolute(output)
    stores = files.absolute(cache) if cache else files.join(folder, "cache")
    experiment = Experiment(folder, stores, variants, seeds or chosen.seeds, chosen.iterations)
    scenes = len(simulation.scenes)
    console.err.print(
        f"Scoring {console.count(scenes, 'scene')} x {console.count(experiment.seeds, 'seed')} "
        f"with {', '.join(wanted)}."
    )
    with ProgressDisplay("scenes") as display:
        display.started(scenes, scenes)
        seconds = settings.seconds * experiment.seeds
        account = run_experiment(
            experiment, simulation, workers, cluster, lambda: display.advanced(1, 1, seconds)
        )
    scores = account["scores"]
    console.out.print(
        f"{console.count(account['trials'], 'trial')} in {duration(account['wall_s'])}: "
        f"{scores['computed']:,} scores computed, {scores['cached']:,} from the cache."
    )
    console.out.print(f"Tables: {files.join(output, TABLES)}")
