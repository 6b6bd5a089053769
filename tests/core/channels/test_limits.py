import pytest

from rcscme import InputError
from rcscme.channels.limits import check_recording
from rcscme.settings import Settings


@pytest.mark.parametrize(
    ("length", "channels", "rate", "changes", "words"),
    [
        (0, 4, 16000, {}, "empty"),
        (16000, 1, 16000, {}, "mono.*microphones.pass_mono"),
        (16000, 65, 16000, {}, "limit is 64.*--channels"),
        (16000, 4, 3999, {}, "sample rate is 3999"),
        (192001, 4, 192001, {}, "sample rate is 192001"),
        (3999, 4, 16000, {}, "too short.*0.25 s"),
        (8000, 4, 16000, {"stft.window_ms": 1000}, "too short.*stft.window_ms"),
        (16000, 4, 16000, {"input.channels": "0,4"}, "channel 4.*0 to 3"),
        (16000, 4, 16000, {"audio.reference_channel": 4}, "reference_channel is 4.*0 to 3"),
        (16000, 4, 16000, {"audio.reference_channel": 1, "input.channels": "0,2"}, "not among the chosen"),
    ],
)
def test_a_recording_past_a_limit_is_refused_with_the_cause(length, channels, rate, changes, words):
    with pytest.raises(InputError, match=words):
        check_recording(length, channels, rate, Settings().updated(changes))


@pytest.mark.parametrize(
    ("length", "channels", "rate", "changes"),
    [(1000, 2, 4000, {}), (48000, 64, 192000, {}), (16000, 99, 16000, {"input.channels": "63,0"})],
)
def test_a_recording_at_the_limits_is_accepted(length, channels, rate, changes):
    assert check_recording(length, channels, rate, Settings().updated(changes)) is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"input.channels": "0,1,1"}, "twice"),
        ({"input.channels": "2"}, "at least 2"),
        ({"blocks.length_s": 8, "blocks.overlap_s": 5}, "at most half"),
    ],
)
def test_settings_that_cannot_work_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Settings().updated(changes)
