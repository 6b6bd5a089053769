"""Write docs/reference.md from the code: `make docs`. A test fails while the page is out of date."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

from rcscme.cli.main import app
from rcscme.methods import DEFAULT_METHOD, METHODS
from rcscme.settings.schema import format_value
from rcscme.simulation import SceneSettings

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
TEMPLATE = """\
# Reference

`make docs` writes this page from the code. `rcscme COMMAND --help` adds an example of each command, and
`rcscme --install-completion` sets up your shell.

## Commands

Exit status: 0 if all is done, 1 if some recordings failed, and 2 if the call or the corpus is unusable.

{commands}
## Options

{options}
## Methods

{methods}
## Settings

Change a setting with `--set em.iterations=20`, or in a TOML file given to `--config`. The flag wins.

```toml
method = "rcscme"

[em]
iterations = 20
```

The defaults are those of `{default}`. A method ignores the sections of steps that it lacks.
`rcscme settings --method NAME` gives any method's defaults, and the range of each number.

{settings}
## Simulated scenes

`simulate` and `experiment` take `--scene NAME=VALUE`. The defaults are our guess at the paper's room.

{scene}"""


def page() -> str:
    commands = dict(_commands(get_command(app)))
    methods = [
        (name, method.summary, ", ".join(f"{key}={format_value(v)}" for key, v in method.defaults.items()))
        for name, method in METHODS.items()
    ]
    scene = [(field.name, field, field.default) for field in dataclasses.fields(SceneSettings)]
    return TEMPLATE.format(
        commands=_table(("command", "what it does"), (_usage(*each) for each in commands.items())),
        options=_table(("option", "commands", "default", "meaning"), _options(commands)),
        methods=_table(("method", "what it is", "its own defaults"), methods),
        default=DEFAULT_METHOD,
        settings=_settings(METHODS[DEFAULT_METHOD].settings().entries()),
        scene=_settings(scene),
    )


def _commands(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{name} ")
        else:
            yield prefix + name, command


def _usage(name: str, command: Any) -> tuple[str, str]:
    arguments = [each.metavar for each in command.params if each.param_type_name != "option"]
    return " ".join([name, *arguments]), " ".join(command.help.partition("\n\n")[0].split())


def _options(commands: dict[str, Any]) -> list[tuple[str, ...]]:
    """Give each option one row, with all the commands in which it means the same."""
    users = defaultdict(list)
    for name, command in commands.items():
        for each in command.params:
            if each.param_type_name == "option" and not each.hidden:
                users[", ".join(each.opts + each.secondary_opts), _default(each), each.help].append(name)
    return sorted((flag, ", ".join(names), *rest) for (flag, *rest), names in users.items())


def _default(parameter: Any) -> str:
    if isinstance(parameter.show_default, str):
        return parameter.show_default
    return "" if parameter.default is None or parameter.default is False else str(parameter.default)


def _settings(entries: Iterable[tuple[str, dataclasses.Field, Any]]) -> str:
    rows = []
    for name, field, value in entries:
        rule = field.metadata["rule"]
        choices = f": {rule.allowed}" if rule.choices else ""
        rows.append((name, f"{format_value(value)} {rule.unit}".strip(), rule.meaning + choices))
    return _table(("setting", "default", "meaning"), rows)


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [header, ["---"] * len(header), *((f"`{first}`", *rest) for first, *rest in rows)]
    return "".join(f"| {' | '.join(cell.replace('|', '&#124;') for cell in line)} |\n" for line in lines)


if __name__ == "__main__":
    PAGE.write_text(page())
