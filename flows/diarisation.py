"""A run's meetings: which need diarising or tracks, and their turns, transcripts and scores. No Prefect."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from rcscme.diarisation.der import diarisation_errors, speaker_word_errors
from rcscme.diarisation.talkers import LINKING_VERSION
from rcscme.flows.plan import InputDigest, Plan, shows_changes, still_arriving
from rcscme.meetings.turns import Turn
from rcscme.metrics.wer import WORDS_VERSION
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.audio import decoding_marks
from rcscme.storage.cache.found_turns import FoundTurns, by_meeting, with_found_turns
from rcscme.storage.corpus import output_name
from rcscme.storage.cuts import TURNS, cut_of
from rcscme.storage.formats import transcripts
from rcscme.storage.formats.times import Utterance
from rcscme.storage.output.ledger import Ledger
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording
from rcscme.tasks.diarisation import window_recipe
from rcscme.tasks.job import OUTPUT_VERSION
from rcscme.tasks.tracks import TrackSet, track_names

NO_TURNS = (
    "--tracks wrote nothing, as no recording has turns. Find them with --diarise, or give them with --rttm."
)
_TRANSCRIPTS = {
    "transcripts.seglst.json": transcripts.seglst_lines,
    "transcripts.stm": transcripts.stm_lines,
    "transcripts.txt": transcripts.plain_lines,
}


def recall_turns(plan: Plan, ledger: Ledger) -> None:
    """Cut the plan's corpus into the turns that the ledger knows, and list what is left to diarise."""
    if plan.wholes is None:
        return
    job, settings, plan.undiarised = plan.job, plan.job.settings, {}
    reading = [settings.microphones, settings.audio.reference_channel]
    recipe = digest(window_recipe(settings), LINKING_VERSION, plan.request.speakers, reading)
    for whole in plan.wholes.recordings:
        states = plan.states_of(whole)
        if whole.id in plan.found or whole.problem or still_arriving(states, plan.request.settle_s):
            continue
        stamps = [state and state.stamp for state in states]
        is_known = all(map(shows_changes, whole.sources, states))
        source = digest(recipe, repr(whole.sources), stamps, *decoding_marks(whole)) if is_known else ""
        earlier = None if job.forces("stft") else FoundTurns.recall(ledger, whole.id)
        if earlier and source and earlier.source == source:
            plan.found[whole.id] = earlier
        else:
            plan.undiarised[whole] = source
    plan.corpus = with_found_turns(plan.wholes, plan.found)
    if len(cuts := set(map(cut_of, plan.corpus.recordings))) == 1:
        plan.job = replace(job, cut=cuts.pop())


def wanted_tracks(plan: Plan) -> Iterator[TrackSet]:
    """List the tracks of each meeting whose turns name their speakers."""
    if not (plan.request.tracks and plan.job.reaches("audio")):
        return
    job, listed = replace(plan.job, cut=TURNS), set(plan.ids)
    recipe, inputs = [job.recipes[job.last], job.settings.output, OUTPUT_VERSION], InputDigest(job.settings)
    for meeting, parts in by_meeting(plan.corpus.recordings).items():
        turns = {each.speaker or "": each for each in parts if each.turns and not each.problem}
        if turns and parts[0].id in listed:
            folder = output_name(meeting, "wav").replace("audio", "tracks", 1).removesuffix(".wav")
            names = track_names(sorted(turns), job.settings.output.format)
            talkers = tuple((turns[talker], f"{folder}/{name}") for talker, name in names.items())
            first = talkers[0][0]
            audio = inputs.source_of(Recording(meeting, first.sources), plan.states_of(first))[0]
            headsets = [turn.headset for turn, _ in talkers]
            yield TrackSet(
                meeting, talkers, digest(recipe, audio, job.settings.turns, first.turns, names, headsets)
            )


def due_tracks(plan: Plan, ledger: Ledger) -> list[TrackSet]:
    """List the meetings whose tracks are missing, or were made from other turns, audio or settings."""
    pending = {item.recording.sources for item in plan.pending if not item.finished}
    return [
        wanted
        for wanted in wanted_tracks(plan)
        if wanted.talkers[0][0].sources in pending
        or ledger.fact(f"tracks {wanted.meeting}") != _tracks_fact(plan, wanted)
    ]


def note_tracks(plan: Plan, ledger: Ledger, written: TrackSet) -> None:
    """Remember a meeting's new tracks, and remove those of talkers that it has no longer."""
    name, fact = f"tracks {written.meeting}", _tracks_fact(plan, written)
    for path in (ledger.fact(name) or fact)["stamps"].keys() - fact["stamps"].keys():
        files.remove(files.join(plan.job.output, path))
    ledger.note_fact(name, fact)


def _tracks_fact(plan: Plan, tracks: TrackSet) -> dict[str, Any]:
    states = {path: files.state(files.join(plan.job.output, path)) for _, path in tracks.talkers}
    return {"source": tracks.source, "stamps": {path: x and x.stamp for path, x in states.items()}}


def write_turns(plan: Plan, ledger: Ledger) -> list[str]:
    """Write the found turns as RTTM. Gives a note if the file had been edited, as it is then kept."""
    if plan.wholes is None:
        return []
    location, notes = files.join(plan.job.records, transcripts.RTTM_FILE), []
    turns = {meeting: found.turns for meeting, found in plan.found.items()}
    content = "".join(transcripts.rttm_lines(turns)).encode()
    earlier = files.read_bytes(location) if files.state(location) else content
    if earlier != content and hashlib.sha256(earlier).hexdigest() != ledger.fact("rttm"):
        files.move(location, f"{location}.old")
        notes.append("rttm had been edited, and is kept as rttm.old. To use its turns, give it to --rttm.")
    files.write_bytes(location, content)
    ledger.note_fact("rttm", hashlib.sha256(content).hexdigest())
    return notes


def write_transcripts(plan: Plan, ledger: Ledger, rows: Iterable[Row]) -> list[Utterance]:
    """Write who said what, and return it. An earlier run's transcripts do not outlast its rows."""
    has_turns = plan.wholes is not None or any(each.turns for each in plan.corpus.recordings)
    heard = [
        Utterance(row.recording or row.id, row.start, row.end, row.speaker or "", row.hypothesis)
        for row in (rows if has_turns else ())
        if row.hypothesis is not None and row.start is not None and row.end is not None
    ]
    is_wanted = bool(heard or (has_turns and plan.job.scorers.recogniser))
    were_written = ledger.fact("transcripts")
    ledger.note_fact("transcripts", is_wanted)
    for name, lines in _TRANSCRIPTS.items():
        location = files.join(plan.job.records, name)
        if is_wanted:
            files.write_bytes(location, "".join(lines(heard)).encode(errors="backslashreplace"))
        elif were_written:
            files.remove(location)
    return heard


def score_meetings(plan: Plan, ledger: Ledger, heard: Iterable[Utterance]) -> dict[str, Any]:
    """Count each meeting's talkers, and hold its turns and words to the corpus's labels, in percent."""
    said: dict[str, list[tuple[Turn, str]]] = {}
    for each in heard:
        said.setdefault(each.recording, []).append(
            (Turn(each.start, each.end, each.speaker), each.text or "")
        )
    languages = {each.id: each.language for each in plan.wholes.recordings} if plan.wholes else {}
    meetings, totals = {}, {"der": [0.0, 0.0], "cpwer": [0.0, 0.0]}
    for name, found in sorted(plan.found.items()):
        if found.problem:
            continue
        labels, counts = plan.labels.get(name, []), dict[str, Any]()
        own: dict[str, Any] = {
            "talkers": len({turn.speaker for turn in found.turns}),
            "turns": len(found.turns),
        }
        if timed := [turn for turn, _ in labels if turn.end > turn.start]:
            errors = diarisation_errors(timed, found.turns)
            counts["der"], own["labelled_talkers"] = (
                (errors.errors, errors.spoken),
                len({x.speaker for x in timed}),
            )
        transcribed = [(turn, text) for turn, text in labels if text is not None]
        if plan.job.scorers.recogniser and labels and len(transcribed) == len(labels):
            texts = transcribed, said.get(name, []), plan.request.language or languages[name]
            counts["cpwer"] = _word_errors(ledger, name, texts)
        for score, (wrong, whole) in counts.items():
            totals[score] = [totals[score][0] + wrong, totals[score][1] + whole]
            own |= {score: 100 * wrong / whole} if whole else {}
        meetings[name] = own
    return {score: 100 * wrong / whole for score, (wrong, whole) in totals.items() if whole} | {
        "meetings": meetings
    }


def _word_errors(ledger: Ledger, meeting: str, texts: tuple[Any, Any, str | None]) -> list[int]:
    """Aligning every pair of speakers takes seconds for an hour of talk, so the counts are remembered."""
    name, source = f"cpwer {meeting}", digest(texts, WORDS_VERSION)
    if (fact := ledger.fact(name)) is None or fact[0] != source:
        ledger.note_fact(name, fact := [source, *speaker_word_errors(*texts)])
    return fact[1:]


def describe_meetings(scores: dict[str, Any]) -> str:
    """Say in a line what `score_meetings` gave.

    >>> describe_meetings({"der": 2.04, "meetings": {"m": {"talkers": 3, "turns": 20}}})
    'Found 3 talkers and 20 turns in 1 recording; see rttm. Against the labels: DER 2.0 %.'
    """

    def counted(number: int, noun: str) -> str:
        return f"{number:,} {noun}{'s' * (number != 1)}"

    meetings = scores["meetings"].values()
    talkers, turns = (
        counted(sum(each[f"{noun}s"] for each in meetings), noun) for noun in ("talker", "turn")
    )
    line = f"Found {talkers} and {turns} in {counted(len(meetings), 'recording')}; see rttm."
    rates = [
        f"{title} {scores[title.lower()]:.1f} %" for title in ("DER", "cpWER") if title.lower() in scores
    ]
    return f"{line} Against the labels: {', '.join(rates)}." if rates else line
