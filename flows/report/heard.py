"""What a recogniser heard, with its errors marked."""

from rcscme.metrics.wer import marked_words

MOST_WORDS = 300

Heard = list[tuple[str, str]]  # runs of words, each with its kind, as `marked_words` gives them


def heard(transcript: str | None, hypothesis: str | None) -> Heard | None:
    """The first words of the hypothesis. Without a transcript, none is marked as wrong."""
    if hypothesis is None:
        return None
    shown, room = [], MOST_WORDS
    for kind, run in [("equal", hypothesis)] if transcript is None else marked_words(transcript, hypothesis):
        if words := run.split():
            shown.append((kind, " ".join(word[:100] for word in words[:room])))
        if (room := room - len(words)) <= 0:
            return [*shown, ("equal", "…")]
    return shown
