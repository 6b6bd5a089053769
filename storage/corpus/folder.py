"""A folder of audio files as a corpus."""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from importlib.util import find_spec

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.corpus.grouping import Group, channel_hint, channel_order, group_files
from rcscme.storage.corpus.listing import Listing
from rcscme.storage.headers import MEDIA_SUFFIXES, header_at, sample_of, split_suffix
from rcscme.storage.recording import Corpus, CorpusOptions, Recording, Source, as_id
from rcscme.storage.text import first_few, notes_on

# A talker, a sentence and a place, as in F01_22GC010A_BUS.
_CHIME_ID = re.compile(r"(?:^|/)[FM][0-9]{2}_[0-9A-Z]{8}_[A-Z]{3}$", re.IGNORECASE)


def read_folder(folder: str, listing: Listing, options: CorpusOptions, chosen: bool = False) -> Corpus:
    """Make recordings of a folder's audio files.

    `chosen` says that the user has named each file, so that none is passed over for its kind.
    """
    audio = [name for name in listing.names if split_suffix(name)[1]]
    twins, unreadable = ([], []) if chosen else _unwanted_media(audio)
    audio = sorted(set(audio).difference(twins, unreadable)) if twins or unreadable else audio
    groups, alone = group_files(audio, options.channel_pattern, folder.rpartition("/")[2] or "recording")
    groups, arrays = _without_arrays(folder, groups)
    beside = _companions(folder, groups, alone)
    left_out = {name for names in beside.values() for name in names}
    close_talk = [] if options.close_talk else [group for group in groups if _has_close_talk(group)]
    close_talk_names = [group.members.pop(0)[1] for group in close_talk]
    without_close_talk = {group.id for group in close_talk}

    advice, ungrouped = channel_hint(folder, [name for name in alone if name not in left_out])
    recordings = [
        Recording(
            as_id(split_suffix(name)[0]),
            (Source(files.join(folder, name)),),
            advice=as_id(advice) if name in ungrouped else "",
        )
        for name in alone + arrays
        if name not in left_out
    ]
    for group in groups:
        notes = [
            f"left out the mono file {as_id(name)}, not part of the array"
            for name in beside.get(group.id, [])
        ]
        if group.id in without_close_talk:
            notes.append("left out CH0, the close-talk microphone (--close-talk includes it)")
        recordings.append(_grouped(folder, group, notes))
    recordings.sort(key=lambda recording: recording.id)

    others = Counter(os.path.splitext(name)[1] or name for name in listing.names if not split_suffix(name)[1])
    findings = {
        "Left out CH0, CHiME's close-talk microphone (--close-talk includes it)": close_talk_names,
        "Left out mono files that lie beside an array's channels": sorted(left_out),
        "Named like channels, but multichannel and so each a recording": arrays,
        "Passed over media files that have an audio file of the same name": twins,
        "Passed over media files, which need the extra rcscme[media] (pip install '.[media]')": unreadable,
        "Passed over files with no audio suffix": [
            f"{count:,} {kind}" for kind, count in others.most_common()
        ],
    }
    notes = _describe(groups) + notes_on(findings)
    return Corpus(recordings, [as_id(note) for note in [*notes, advice, *listing.notes] if note])


def _unwanted_media(names: list[str]) -> tuple[list[str], list[str]]:
    """Find the media files that have an audio file of the same name, and those that cannot be decoded."""
    media = [name for name in names if split_suffix(name)[1].lower() in MEDIA_SUFFIXES]
    plain = set(names).difference(media) if media else ()
    stems = {split_suffix(name)[0] for name in plain}
    twins = [name for name in media if split_suffix(name)[0] in stems]
    return twins, [] if not media or find_spec("av") else sorted(set(media).difference(twins))


def _grouped(folder: str, group: Group, notes: list[str]) -> Recording:
    for (label, name), (next_label, next_name) in itertools.pairwise(group.members):
        if channel_order(label) == channel_order(next_label):
            raise InputError(
                f"{files.join(folder, name)} and {files.join(folder, next_name)} would share one output: "
                f"both are channel {label} of {group.id!r}. Rename or remove one of them."
            )
    labels = [label for label, _ in group.members]
    if group.mark and int(labels[-1]) - min(int(labels[0]), 1) >= len(labels):
        notes.append(
            f"channel files are missing: only {', '.join(labels)} are there, counted from 0 in that order"
        )
    sources = tuple(Source(files.join(folder, name)) for name in group.names)
    return Recording(as_id(group.id), sources, notes=tuple(notes))


def _has_close_talk(group: Group) -> bool:
    """Tell whether a group's channel 0 is CHiME's close-talk microphone, and no part of the array."""
    label, name = group.members[0]
    if group.mark != ".ch" or int(label) != 0:
        return False
    return split_suffix(name)[0].endswith(".CH0") or _CHIME_ID.search(group.id) is not None


def _channel_count(folder: str, name: str) -> int:
    return header_at(files.join(folder, name)).channels


def _without_arrays(folder: str, groups: list[Group]) -> tuple[list[Group], list[str]]:
    """Take out whole recordings that only look like channels, such as take_c1.wav with four of its own."""

    def arrays_in(chosen: Sequence[Group]) -> list[str]:
        return [name for group in chosen for name in group.names if _channel_count(folder, name) > 1]

    guessed = [group for group in groups if group.mark]
    arrays = arrays_in(sample := sample_of(guessed, folder))
    if arrays and len(sample) < len(guessed):
        arrays = arrays_in(guessed)
    apart = set(arrays)
    for group in guessed if arrays else ():
        group.members = [member for member in group.members if member[1] not in apart]
    return [group for group in groups if group.members], arrays


def _companions(folder: str, groups: list[Group], alone: list[str]) -> dict[str, list[str]]:
    """Find the mono files named after each group: a headset, a mix-down, a synchronisation track."""
    owners = {re.sub(r"(?i)\.array\d$", "", group.id): group.id for group in reversed(groups)}
    beside = defaultdict(list)
    for name in alone if groups else ():
        stem = split_suffix(name)[0]
        cuts = [cut.start() for cut in re.finditer(r"[._-](?=[^/]*$)|$", stem)]
        owner = next((owners[stem[:cut]] for cut in reversed(cuts) if stem[:cut] in owners), None)
        if owner is not None and _channel_count(folder, name) == 1:
            beside[owner].append(name)
    return beside


def _describe(groups: list[Group]) -> list[str]:
    if not groups:
        return []
    first = groups[0]
    order = first_few((f"{index} is {name}" for index, name in enumerate(first.names)), most=2)
    sizes = Counter(len(group.members) for group in groups)
    count = sum(len(group.members) for group in groups)
    return [
        f"Grouped {count:,} files into {len(groups):,} recording{'s' * (len(groups) > 1)} of "
        f"{' or '.join(map(str, sorted(sizes)))} channels. --channels counts them from 0: {order}."
    ]
