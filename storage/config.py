"""Settings from a TOML file."""

import os
import re
import tomllib
from typing import Any

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.text import read_text

# What a word processor or a web page makes of spaces, quotes and minus signs. No setting holds any of them.
_TYPOGRAPHY = str.maketrans(
    "\xa0\u202f\u3000\u201c\u201d\u201e\u2018\u2019\u2212", '   """\'\'-', "\u200b\u2060"
)


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read nested tables, as `Settings.updated` takes them. A top-level `method` is left in."""
    location = files.absolute(path)
    content = read_text(location).content.translate(_TYPOGRAPHY)
    try:
        return tomllib.loads(content)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = content.split("\n")[int(place[1]) - 1] if place else content.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{location} is not valid TOML: {error}: {line.strip()[:80]!r}. Write `name = value` under a "
            "`[section]`, with text in quotes and a point in decimals."
        ) from error
