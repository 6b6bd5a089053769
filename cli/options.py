"""Options that several commands share. A command's docstring is its help, and ends with an example."""

from typing import Annotated, Any

from typer import Argument, Option

from rcscme.errors import InputError

_METHOD = "Method"
_CORPUS = "Reading the corpus"
_ENGINE = "Where it runs"


def _method_names() -> list[str]:
    from rcscme.methods import METHODS

    return list(METHODS)


Corpus = Annotated[
    str,
    Argument(
        metavar="CORPUS",
        help="A folder, a CSV or TSV manifest, a Kaldi folder or wav.scp, or a Lhotse manifest.",
    ),
]
OutputFolder = Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder to write into.")]
References = Annotated[
    str | None, Option(metavar="DIR", help="The talker alone, one file for each id, to score against.")
]
Cache = Annotated[
    str | None, Option(metavar="DIR|URL", help="Where stages are stored.", show_default="DIR/cache")
]
Settle = Annotated[
    float,
    Option(metavar="SECONDS", min=0, help="Leave files changed this recently for the next run."),
]
Report = Annotated[bool, Option(help="Write report.html.")]

MethodName = Annotated[
    str | None,
    Option(
        "--method",
        metavar="NAME",
        help="'rcscme methods' lists them.",
        show_default="rcscme-plus",
        autocompletion=_method_names,
        rich_help_panel=_METHOD,
    ),
]
Config = Annotated[
    str | None, Option(metavar="FILE.toml", help="Settings from a file.", rich_help_panel=_METHOD)
]
Assignments = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a setting; repeat for more. 'rcscme settings' lists them.",
        rich_help_panel=_METHOD,
    ),
]
Channels = Annotated[
    str | None,
    Option(
        metavar="0,2,3",
        help="Channels to use, counted from 0 in the recording as grouped.",
        show_default="all",
        rich_help_panel=_METHOD,
    ),
]

ChannelPattern = Annotated[
    str | None,
    Option(
        metavar="PATTERN",
        help="How files of one channel each are named, such as '{id}-mic{channel}'.",
        rich_help_panel=_CORPUS,
    ),
]
CloseTalk = Annotated[
    bool, Option("--close-talk", help="Also use CHiME's close-talk CH0.", rich_help_panel=_CORPUS)
]
AllowCommands = Annotated[
    bool,
    Option("--allow-commands", help="Run the shell commands in a manifest.", rich_help_panel=_CORPUS),
]
TextEncoding = Annotated[
    str | None,
    Option(metavar="NAME", help="The manifest's code page, such as cp1251.", rich_help_panel=_CORPUS),
]

Workers = Annotated[
    int | None,
    Option(metavar="N", min=1, help="Local processes.", show_default="the cores", rich_help_panel=_ENGINE),
]
Cluster = Annotated[
    str | None,
    Option(
        metavar="ADDRESS|FILE",
        help="A running Dask cluster (tcp://HOST:PORT), or a YAML file that starts one.",
        rich_help_panel=_ENGINE,
    ),
]


def method_and_changes(
    method: str | None, config: str | None, assignments: list[str] | None, channels: str | None
) -> tuple[str, dict[str, Any]]:
    """The method's name and the changed settings. Flags win over the file."""
    from rcscme.methods import DEFAULT_METHOD
    from rcscme.settings import flatten
    from rcscme.storage.config import read_config

    changes = flatten(read_config(config)) if config else {}
    from_file = changes.pop("method", DEFAULT_METHOD)
    for assignment in assignments or ():
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as em.iterations=20, not {assignment!r}.")
        changes[name.strip()] = value
    if channels is not None:
        changes["input.channels"] = channels
    return method or str(from_file).strip(), changes
