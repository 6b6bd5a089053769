"""Group files into recordings by their names: the channels of an array, and the arrays of a session."""

import functools
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.headers import Header, header_at, split_suffix
from rcscme.storage.recording import Corpus, Recording
from rcscme.storage.text import first_few

# The mark and the channel are cut from the id. An array's number stays, since each array is a recording.
_USUAL = re.compile(
    r"(?P<id>.*[^/])(?P<mark>[._-]ch|_c|_tr|(?<=\.array\d)-)(?P<channel>[0-9]{1,3})",
    re.IGNORECASE | re.DOTALL,
)
_REVERB = re.compile(
    r"(?P<id>.*-array\d)(?P<mark>-)(?P<channel>[0-9]{1,2})(?P<rest>_[^/]+)", re.IGNORECASE | re.DOTALL
)
_BY_FOLDER = re.compile(r"(?:(?P<id>.*)/)?(?P<mark>ch)(?P<channel>[0-9]{1,3})", re.IGNORECASE | re.DOTALL)
_EXAMPLE = "For talk-mic1.wav and talk-mic2.wav, write '{id}-mic{channel}'."

_FILES_TRIED, _GROUPS_TRIED = 4, 2
_MOST_CHANNELS = 64
_SLACK_S = 0.5

# CHiME-6 and DiPCo, AMI, REVERB, NOTSOFAR.
_ARRAY = re.compile(r"(?<=[^/])(?:_U[0-9]+$|[._-]Array[0-9]+(?=$|_)|/mc_[^/]+$)", re.IGNORECASE)
_WORN = re.compile(r"(.+)_P[0-9]+")


@dataclass
class Group:
    id: str
    mark: str  # what stands before the channel in a usual name; empty under the user's pattern
    members: list[tuple[str, str]] = field(default_factory=list)  # channel label and file name, in order

    @property
    def names(self) -> list[str]:
        return [name for _, name in self.members]


def group_files(
    names: Iterable[str], pattern: str | None, top: str = "recording"
) -> tuple[list[Group], list[str]]:
    """Find the groups of two or more files, and the other files.

    `top` is the id of a bare ch0.wav, ch1.wav.
    """
    own = None if pattern is None else _compile(pattern)
    found: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
    alone = []
    for name in names:
        if own and (parts := _split(own, name)):
            found[parts[0], ""].append((parts[1], name))
        elif usual := _usual(split_suffix(name)[0]):
            id = (usual["id"] or top) + usual.groupdict().get("rest", "")
            found[id, usual["mark"].lower()].append((usual["channel"], name))
        else:
            alone.append(name)
    groups = []
    for (id, mark), members in found.items():
        if len(members) == 1:
            alone.append(members[0][1])
        else:
            groups.append(Group(id, mark, sorted(members, key=lambda member: channel_order(member[0]))))
    if own and all(group.mark for group in groups):
        raise InputError(f"--channel-pattern '{pattern}' groups no files. {_EXAMPLE}")
    return groups, alone


def _usual(stem: str) -> re.Match[str] | None:
    return _USUAL.fullmatch(stem) or _REVERB.fullmatch(stem) or _BY_FOLDER.fullmatch(stem)


def channel_order(label: str) -> list[str | int]:
    """Give a key that sorts 10 after 9."""
    parts = re.split(r"([0-9]+)", label.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _compile(pattern: str) -> re.Pattern[str]:
    try:
        compiled = re.compile(_from_template(pattern) if "{channel}" in pattern else pattern)
    except re.error as error:
        raise InputError(f"--channel-pattern '{pattern}' cannot be read: {error}. {_EXAMPLE}") from error
    if compiled.groups <= ("id" in compiled.groupindex):
        raise InputError(f"--channel-pattern '{pattern}' does not mark the channel. {_EXAMPLE}")
    return compiled


def _from_template(template: str) -> str:
    # An id takes all it can, so a channel right after it has to be the whole number there.
    channel = r"(?<![0-9])[0-9]+" if "{id}{channel}" in template else "[^/]+?"
    fields = {"{id}": "(?P<id>.+)", "{channel}": f"(?P<channel>{channel})"}
    parts = re.split(r"(\{id\}|\{channel\})", template)
    return (
        "(?<![^/])" * ("{id}" in template)
        + "".join(fields.get(part, re.escape(part)) for part in parts)
        + "$"
    )


def _split(pattern: re.Pattern[str], name: str) -> tuple[str, str] | None:
    """Find the id and the channel label.

    The name is tried before the path, each without and with its suffix.
    """
    channel = pattern.groupindex.get("channel", pattern.groups)
    id_group = pattern.groupindex.get("id", 1 if channel > 1 else None)
    stem, base = split_suffix(name)[0], name.rfind("/") + 1
    for start, text in ((base, stem), (base, name), (0, stem), (0, name)):
        matches = [match for match in pattern.finditer(text[start:]) if match[channel]]
        if matches:
            match = matches[-1]
            kept = (match[id_group] or "") if id_group else ""
            id = stem[: start + match.start()] + kept + stem[start + match.end() :]
            return "/".join(filter(None, id.split("/"))) or "recording", match[channel]
    return None


def channel_hint(folder: str, names: Sequence[str]) -> tuple[str, set[str]]:
    """Suggest a --channel-pattern for mono files that were not grouped, and list those that it fits."""

    @functools.cache
    def header(name: str) -> Header:
        try:
            return header_at(files.join(folder, name))
        except Exception as error:
            if not files.is_storage_error(error):
                raise
            return Header()  # a hint is not worth stopping a run for

    def spread(group: Group) -> float:
        headers = [header(name) for name in group.names[:_MOST_CHANNELS]]
        if len(group.members) > _MOST_CHANNELS or any(one.channels != 1 for one in headers):
            return _SLACK_S
        return max(one.seconds for one in headers) - min(one.seconds for one in headers)

    mono = (name for name in names[:: len(names) // _FILES_TRIED + 1] if header(name).channels == 1)
    if len(names) < 2 or (example := next(mono, None)) is None:
        return "", set()
    ranked: list[tuple[bool, float, int, str]] = []
    near = _alike_but_for_a_number(example, names)
    for pattern, likely in dict(_candidates(split_suffix(example)[0])).items():
        groups = _groups(near, pattern)
        worst = max(map(spread, groups[:_GROUPS_TRIED]), default=_SLACK_S)
        if worst < _SLACK_S:
            ranked.append((not likely, worst, len(ranked), pattern))
    if not ranked or not (groups := _groups(names, pattern := min(ranked)[-1])):
        return "", set()
    first, second = groups[0].names[:2]
    advice = (
        f"If {first} and {second} are channels of one recording, "
        f"pass --channel-pattern {shlex.quote(pattern)} to group them."
    )
    return advice, {name for group in groups for name in group.names}


def _alike_but_for_a_number(example: str, names: Sequence[str]) -> list[str]:
    numbers = re.finditer("[0-9]+", split_suffix(example)[0])
    ways = (f"{re.escape(example[: one.start()])}[0-9]+{re.escape(example[one.end() :])}" for one in numbers)
    return list(filter(re.compile("|".join(ways)).fullmatch, names))


def _groups(names: Sequence[str], pattern: str) -> list[Group]:
    try:
        groups = [group for group in group_files(names, pattern)[0] if not group.mark]
    except InputError:
        return []
    distinct = all(
        len({str(channel_order(label)) for label, _ in one.members}) == len(one.members) for one in groups
    )
    return groups if distinct else []


def _candidates(stem: str) -> Iterator[tuple[str, bool]]:
    """Give a pattern for each number in a path, the last first, and whether its word is a channel's."""
    for number in reversed(list(re.finditer(r"([._ -]?)([A-Za-z]*[._ -]?)([0-9]{1,3})(?![0-9])", stem))):
        gap, word, before, after = number[1], number[2], stem[: number.start()], stem[number.end() :]
        if before[-1:].isdigit() and not gap + word:
            continue
        likely = re.search(r"mic|ch|tr|^[cm]\W?$", word, re.IGNORECASE) is not None
        first = not before or before.endswith("/")
        if not first and not gap and len(word) > 1 and not likely:
            word = word[-1] * (not word[-1].isalpha())
        if not after and (not first or not likely) and (before.rpartition("/")[2] or word.isalpha() or gap):
            yield "{id}" + (gap + word if not first else "") + "{channel}", likely
        elif first and after.count("/") == 1 and after.startswith("/"):
            yield gap + word + "{channel}/{id}", likely
        else:
            ahead = f"(?={re.escape(after[0])})" if after else "$"
            start = "(?<![^/])" if first else "" if gap + word else "(?<![0-9])"
            yield f"{start}{re.escape(gap + word)}([0-9]+){ahead}", likely


def join_arrays(corpus: Corpus, close_talk: bool) -> Corpus:
    """Make one recording of the arrays that heard one session."""
    sessions: dict[str, list[Recording]] = defaultdict(list)
    for one in corpus.recordings:
        if not one.is_segment and _ARRAY.search(one.id):
            sessions[_ARRAY.sub("", one.id)].append(one)
    if not sessions:
        raise InputError(
            "--join-arrays finds no whole recordings that are named as arrays, such as S02_U01 or "
            "ES2002a.Array1. Give those, with their turns in --rttm, or drop the flag."
        )
    apart = [one for one in corpus.recordings if one.is_segment or not _ARRAY.search(one.id)]
    worn = {
        one.id
        for one in apart
        if not close_talk and (name := _WORN.fullmatch(one.id)) and name[1] in sessions
    }
    joined = [
        _joined(id, sorted(arrays, key=lambda one: channel_order(one.id))) for id, arrays in sessions.items()
    ]
    notes = [f"Joined the arrays of each session: {first_few(sessions)}."]
    if worn:
        notes.append(f"Left out worn microphones (--close-talk keeps them): {first_few(sorted(worn))}.")
    return replace(corpus, recordings=joined + [one for one in apart if one.id not in worn]).noting(
        after=notes
    )


def _joined(id: str, arrays: list[Recording]) -> Recording:
    sources = (replace(source, device=number) for number, one in enumerate(arrays) for source in one.sources)
    return replace(
        arrays[0],
        id=id,
        sources=tuple(sources),
        problem=next((one.problem for one in arrays if one.problem), None),
        notes=tuple(f"{one.id}: {note}" for one in arrays for note in one.notes),
        cut_from=arrays[0].id,
    )
