import contextlib
import errno
import resource
import signal
import struct
import time

import numpy as np
import pytest
import soundfile

from rcscme import InputError
from rcscme.storage.audio import check_output, choose_encoding, write_audio, writer

AUDIO = np.random.default_rng(0).integers(-32768, 32768, (20000, 2)) / 32768
AUDIO[0] = -1, 32767 / 32768
INTEGER = [("wav", "pcm16"), ("wav", "pcm24"), ("flac", "pcm16"), ("flac", "pcm24")]
EVERY = [*INTEGER, ("wav", "float")]


def write(path, audio, format="wav", encoding="pcm16", pieces=3):
    return write_audio(str(path), lambda: np.array_split(audio, pieces), 16000, format, encoding)


@contextlib.contextmanager
def room_for(size):
    """Writes past `size` bytes fail, as on a full disk."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize(("format", "encoding"), EVERY)
def test_full_scale_samples_come_back_exactly_whatever_the_pieces(tmp_path, format, encoding):
    assert write(tmp_path / "a", AUDIO, format, encoding) == []
    write(tmp_path / "b", AUDIO, format, encoding, pieces=7)
    assert np.array_equal(soundfile.read(tmp_path / "a")[0], AUDIO)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_a_float_file_holds_no_time_and_is_not_scaled(tmp_path):
    before = int(time.time())
    assert write(tmp_path / "a", 4 * AUDIO, encoding="float") == []
    header = (tmp_path / "a").read_bytes().partition(b"data")[0]
    assert not any(struct.pack("<I", second) in header for second in range(before, int(time.time()) + 1))
    assert np.array_equal(soundfile.read(tmp_path / "a")[0], 4 * AUDIO)


@pytest.mark.parametrize(("format", "encoding"), INTEGER)
@pytest.mark.parametrize("peak", [1.0, 2.0, -2.0])
def test_a_late_peak_scales_the_whole_file(tmp_path, format, encoding, peak):
    audio = AUDIO / 2
    audio[-1, 1] = peak
    (note,) = write(tmp_path / "a", audio, format, encoding)
    assert ("scaled down by 6.02 dB" if abs(peak) == 2 else "scaled down") in note
    np.testing.assert_allclose(soundfile.read(tmp_path / "a")[0], audio / abs(peak), atol=2 / 32768)


def test_a_level_too_low_for_16_bits_is_noted_but_silence_is_not(tmp_path):
    assert "-80 dBFS" in write(tmp_path / "a", AUDIO * 1e-4)[0]
    assert write(tmp_path / "a", AUDIO * 1e-4, encoding="pcm24") == write(tmp_path / "a", AUDIO * 0) == []


@pytest.mark.parametrize("encoding", ["pcm16", "float"])
def test_too_much_for_wav_becomes_rf64(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(writer, "_WAV_BYTES", 50000)
    write(tmp_path / "a", AUDIO, encoding=encoding)
    assert soundfile.info(tmp_path / "a").format == "RF64"
    assert np.array_equal(soundfile.read(tmp_path / "a")[0], AUDIO)


@pytest.mark.parametrize(("format", "encoding"), EVERY)
@pytest.mark.parametrize("share", [0, 0.5, 0.9999])
def test_a_failed_write_raises_and_leaves_the_old_file(tmp_path, format, encoding, share):
    write(tmp_path / "a", AUDIO, format, encoding)
    old = (tmp_path / "a").read_bytes()
    with pytest.raises(OSError, match=rf"Errno {errno.EFBIG}\b"), room_for(int(share * len(old))):
        write(tmp_path / "a", AUDIO, format, encoding)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


@pytest.mark.parametrize(
    ("audio", "cause"), [(AUDIO * np.nan, "NaN"), (np.tile(AUDIO, 5), "at most 8"), (AUDIO[:0], "no samples")]
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, audio, cause):
    with pytest.raises(InputError, match=cause):
        write(tmp_path / "a", audio, "flac")
    assert not list(tmp_path.iterdir())


def test_flac_is_never_float():
    assert choose_encoding("flac", "auto", "float") == "pcm24"
    assert choose_encoding("wav", "auto", "float") == "float"
    assert choose_encoding("wav", "pcm16", "float") == "pcm16"
    with pytest.raises(InputError, match="pcm24"):
        check_output("flac", "float")
