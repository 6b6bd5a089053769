import numpy as np
import pytest

from rcscme.diarisation.der import diarisation_errors, speaker_word_errors
from rcscme.meetings.turns import Turn

WORDS = ["red", "green", "blue", "door", "table", "house"]


def random_turns(random, speakers):
    """Speakers overlap with each other, but not with themselves."""
    times = np.sort(random.uniform(0, 30, (speakers, 6)).round(2)).reshape(speakers, 3, 2).tolist()
    return [Turn(start, end, f"s{who}") for who, own in enumerate(times) for start, end in own]


@pytest.mark.parametrize("collar_s", [0, 0.25])
def test_der_is_that_of_pyannote(collar_s):
    core = pytest.importorskip("pyannote.core")
    metric = pytest.importorskip("pyannote.metrics.diarization").DiarizationErrorRate(collar=2 * collar_s)

    def annotation(turns):
        return core.Annotation.from_records((core.Segment(*x[:2]), n, x.speaker) for n, x in enumerate(turns))

    random, whole = np.random.default_rng(0), core.Timeline([core.Segment(0, 30)])
    for counts in [(1, 1), (3, 3), (2, 4), (4, 2), (2, 0)]:
        reference, found = (random_turns(random, count) for count in counts)
        theirs = metric(annotation(reference), annotation(found), uem=whole, detailed=True)
        expected = [theirs[name] for name in ("missed detection", "false alarm", "confusion", "total")]
        assert diarisation_errors(reference, found, collar_s) == pytest.approx(expected, abs=1e-6)


def test_cpwer_is_that_of_meeteval():
    wer = pytest.importorskip("meeteval.wer")
    pytest.importorskip("whisper_normalizer")
    random = np.random.default_rng(0)
    for counts in [(1, 1), (3, 3), (2, 4), (4, 2)]:
        spoken = [
            [(turn, " ".join(random.choice(WORDS, 3))) for turn in random_turns(random, count)][::-1]
            for count in counts
        ]
        segments = [
            [
                {"speaker": x.speaker, "start_time": x.start, "end_time": x.end, "words": text}
                for x, text in each
            ]
            for each in spoken
        ]
        theirs = wer.cp_word_error_rate(*segments)
        assert speaker_word_errors(*spoken) == (theirs.errors, theirs.length)


def test_with_nothing_heard_every_word_is_an_error():
    pytest.importorskip("whisper_normalizer")
    assert speaker_word_errors([(Turn(0, 1, "A"), "red door")], []) == (2, 2)
