"""Options that several commands share. A command's docstring is its help, and ends with an example."""

from functools import partial
from typing import Annotated, Any, Literal

from typer import Argument, Option

from rcscme.errors import InputError

_method = partial(Option, rich_help_panel="Method")
_corpus = partial(Option, rich_help_panel="Reading the corpus")
_meetings = partial(Option, rich_help_panel="Meetings")
_scores = partial(Option, rich_help_panel="Scores that need no reference")
_engine = partial(Option, rich_help_panel="Where it runs")


def _method_names() -> list[str]:
    from rcscme.methods import METHODS

    return list(METHODS)


_CORPUS = "A folder, a quoted glob, a list of files, a CSV, or a Kaldi, Lhotse, NeMo or SpeechBrain manifest."
Corpus = Annotated[str, Argument(metavar="CORPUS", help=_CORPUS)]
OutputFolder = Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder to write into.")]
References = Annotated[
    str | None, Option(metavar="DIR", help="The talker alone, one file for each id, to score against.")
]
Cache = Annotated[
    str | None, Option(metavar="DIR|URL", help="Where stages are stored.", show_default="DIR/cache")
]
Keep = Annotated[
    Literal["default", "lean", "all"],
    Option(
        help="What the cache stores: 'lean' is only the slow steps, and 'all' adds the STFT and the like."
    ),
]
Settle = Annotated[
    float, Option(metavar="SECONDS", min=0, help="Leave files changed this recently for the next run.")
]
Report = Annotated[bool, Option(help="Write report.html.")]

MethodName = Annotated[
    str | None,
    _method(
        "--method",
        metavar="NAME",
        help="Use rcscme-wpe for speech recognition. 'rcscme methods' lists them all. "
        "Give one of your own as MODULE:NAME.",
        show_default="rcscme-plus",
        autocompletion=_method_names,
    ),
]
Config = Annotated[str | None, _method(metavar="FILE.toml", help="Settings from a file.")]
Assignments = Annotated[
    list[str] | None,
    _method(
        "--set", metavar="NAME=VALUE", help="Change a setting; repeat for more. 'rcscme settings' lists them."
    ),
]
Channels = Annotated[
    str | None,
    _method(
        metavar="0,2,3",
        help="Channels to use, counted from 0 in the recording as grouped.",
        show_default="all",
    ),
]

Asr = Annotated[
    str | None,
    _scores(
        metavar="moonshine|whisper|MODULE:FUNCTION",
        help="Score word errors against the corpus's transcripts. The bundled moonshine knows English only; "
        "your own FUNCTION(samples, sample_rate) returns the words.",
    ),
]
AsrModel = Annotated[
    str | None,
    _scores(
        metavar="NAME|FOLDER",
        help="For --asr whisper: a speech-to-text model of transformers, on the hub or in a folder.",
        show_default="openai/whisper-small",
    ),
]
Language = Annotated[
    str | None,
    _scores(
        metavar="CODE",
        help="The language of the speech, such as de.",
        show_default="the corpus's, or detected",
    ),
]
Dnsmos = Annotated[bool, _scores("--dnsmos", help="Score the speech quality with DNSMOS, from 1 to 5.")]

ChannelPattern = Annotated[
    str | None,
    _corpus(metavar="PATTERN", help="How files of one channel each are named, such as '{id}-mic{channel}'."),
]
CloseTalk = Annotated[bool, _corpus("--close-talk", help="Also use CHiME's close-talk CH0.")]
AllowCommands = Annotated[bool, _corpus("--allow-commands", help="Run the shell commands in a manifest.")]
TextEncoding = Annotated[
    str | None, _corpus(metavar="NAME", help="The manifest's code page, such as cp1251.")
]
Rttm = Annotated[
    str | None,
    _meetings(metavar="FILE|DIR", help="Who speaks when, as RTTM, CHiME-6 JSON or TextGrids."),
]
Diarise = Annotated[
    bool, _meetings("--diarise", "--diarize", help="Find who speaks when, and separate the talkers by that.")
]
Speakers = Annotated[
    int | None, _meetings(metavar="N", min=1, help="For --diarise: how many talk.", show_default="counted")
]
Tracks = Annotated[bool, _meetings("--tracks", help="Also write each talker for a meeting's whole length.")]
JoinArrays = Annotated[
    bool, _corpus("--join-arrays", help="Use a session's arrays together, such as S02_U01 and S02_U02.")
]

Workers = Annotated[
    int | None, _engine(metavar="N", min=1, help="Local processes.", show_default="the cores")
]
Cluster = Annotated[
    str | None,
    _engine(
        metavar="ADDRESS|FILE",
        help="A running Dask cluster (tcp://HOST:PORT), or a YAML file that starts one.",
    ),
]
Shard = Annotated[
    str | None,
    _engine(metavar="K/N", help="Do only the Kth of N parts of the corpus, as one job of a job array."),
]
SpaceCheck = Annotated[bool, Option(help="Refuse a run that is estimated not to fit on its disks.")]


def assigned(assignments: list[str] | None, flag: str, example: str) -> dict[str, str]:
    for assignment in assignments or ():
        if "=" not in assignment:
            raise InputError(f"{flag} takes NAME=VALUE, such as {example}, not {assignment!r}.")
    return {name.strip(): value for name, value in (each.split("=", 1) for each in assignments or ())}


def method_and_changes(
    method: str | None, config: str | None, assignments: list[str] | None, channels: str | None
) -> tuple[str, dict[str, Any]]:
    """The method's name and the changed settings. Flags win over the file."""
    from rcscme.methods import DEFAULT_METHOD
    from rcscme.settings import flatten
    from rcscme.storage.config import read_config

    changes = flatten(read_config(config)) if config else {}
    from_file = changes.pop("method", DEFAULT_METHOD)
    changes |= assigned(assignments, "--set", "em.iterations=20")
    if channels is not None:
        changes["input.channels"] = channels
    return method or str(from_file).strip(), changes
