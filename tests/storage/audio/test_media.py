"""MP3 files whose length is not where libsndfile looks, and the containers that PyAV reads."""

import io
import os
import sys

import av
import numpy as np
import pytest
import soundfile

from rcscme import InputError
from rcscme.storage.audio import decoding_marks, open_recording
from rcscme.storage.corpus import recording_from_files

LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 6: "5.1", 8: "7.1"}


def tones(seconds, rate, channels=2):
    """Another pitch on each channel."""
    return 0.2 * np.sin(
        2 * np.pi * np.outer(np.arange(round(seconds * rate)) / rate, 300 + 170 * np.arange(channels))
    )


def mp3(audio, rate, mode="VARIABLE"):
    file = io.BytesIO()
    soundfile.write(file, audio, rate, format="MP3", bitrate_mode=mode, compression_level=0.4)
    return file.getvalue()


def headerless(content):
    """As a program writes it into a pipe: without the first frame, which counts the others."""
    return content[content.index(content[:2], 100) :]


def encoded(audio, container, codec, rate=48000, tracks=1, lost=slice(0)):
    file, layout = io.BytesIO(), LAYOUTS[audio.shape[1]]
    with av.open(file, "w", format=container) as opened:
        streams = [opened.add_stream(codec, rate=rate, layout=layout) for _ in range(tracks)]
        for stream in streams:
            frame = av.AudioFrame.from_ndarray((audio * 32768).astype(np.int16).reshape(1, -1), "s16", layout)
            frame.sample_rate, frame.pts = rate, 0
            packets = [*stream.encode(frame), *stream.encode(None)]
            del packets[lost]
            opened.mux(packets)
    return file.getvalue()


def read(path, content):
    path.write_bytes(content)
    with open_recording(recording_from_files([str(path)])) as reader:
        return reader.read(0, reader.length), " ".join(reader.notes)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("loud_first", [True, False])
def test_a_variable_rate_mp3_without_a_header_is_read_whole(tmp_path, rate, channels, loud_first):
    audio = tones(3, rate, channels)
    noisy = slice(0, rate // 2) if loud_first else slice(rate // 2, None)
    audio[noisy] += np.random.default_rng(0).normal(0, 0.1, audio[noisy].shape)
    audio[: rate // 2] *= loud_first
    content = mp3(audio, rate)
    samples, said = read(tmp_path / "a.mp3", headerless(content))
    assert (0 <= len(samples) - len(audio) < 3000, said) == (True, "")
    whole = soundfile.read(io.BytesIO(content), always_2d=True)[0][:-1105]
    assert min(abs(samples[delay : delay + len(whole)] - whole).max() for delay in (576, 1105)) < 1e-4


@pytest.mark.parametrize("between", [b"", b"TAG" + bytes(125), b"ID3\4\0\0\0\0\0\4\xff\xfb\x90\0"])
def test_joined_mp3_files_give_each_ones_samples(tmp_path, between):
    first, second = mp3(tones(1, 44100), 44100), mp3(tones(2, 44100) / 2, 44100)
    samples, said = read(tmp_path / "a.mp3", first + between + second)
    assert np.allclose(
        samples, np.concatenate([soundfile.read(io.BytesIO(one))[0] for one in (first, second)]), atol=1e-6
    )
    assert "2 MP3 files joined" in said
    assert len(read(tmp_path / "a.mp3", first + between + headerless(second))[0]) >= len(samples)
    with pytest.raises(InputError, match="different rates"):
        read(tmp_path / "a.mp3", first + between + mp3(tones(1, 16000), 16000))


@pytest.mark.parametrize("mode", ["CONSTANT", "VARIABLE"])
def test_a_healthy_mp3_is_left_to_libsndfile_and_a_cut_one_is_noted(tmp_path, mode):
    content = mp3(tones(2, 44100), 44100, mode)
    samples, said = read(tmp_path / "a.mp3", content + b"APETAGEX" + np.random.default_rng(0).bytes(300))
    assert (samples.shape, said) == ((88200, 2), "")
    assert "truncated" in read(tmp_path / "a.mp3", content[: len(content) // 2])[1]


def test_only_lossy_files_leave_an_old_ledger_behind():
    marks = [
        decoding_marks(recording_from_files([name]))
        for name in ("a.wav", "a.flac", "a.MP3", "a.m4a", "a.opus")
    ]
    assert list(map(bool, marks)) == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("name", "container", "codec", "channels", "error"),
    [
        ("a.m4a", "ipod", "aac", 2, 0.02),
        ("a.mp4", "mp4", "aac", 2, 0.02),
        ("a.m4a", "ipod", "alac", 2, 1e-4),
        ("a.webm", "webm", "libopus", 2, 0.02),
        ("a.mkv", "matroska", "flac", 4, 1e-4),
        ("a.mkv", "matroska", "pcm_s16le", 8, 1e-4),
        ("a.mov", "mov", "pcm_s24le", 8, 1e-4),
        ("misnamed.wav", "ipod", "aac", 2, 0.02),
    ],
)
def test_media_files_give_their_channels_in_order_and_in_time(
    tmp_path, name, container, codec, channels, error
):
    audio = tones(1, 48000, channels)
    samples, said = read(tmp_path / name, encoded(audio, container, codec))
    assert (len(samples), said) == (len(audio), "")
    assert (samples - audio).std() < error


@pytest.mark.parametrize(("container", "codec"), [("ipod", "aac"), ("matroska", "pcm_s16le")])
def test_a_truncated_media_file_is_never_taken_as_whole(tmp_path, container, codec):
    content = encoded(tones(2, 16000), container, codec, 16000)
    try:
        said = read(tmp_path / "a.mp4", content[: len(content) // 2])[1]
    except InputError as error:
        said = str(error)
    assert "truncated" in said


def test_further_tracks_are_named(tmp_path):
    assert (
        "2 audio tracks"
        in read(tmp_path / "a.mkv", encoded(tones(1, 48000), "matroska", "flac", tracks=2))[1]
    )
    with pytest.raises(InputError, match="amerge=inputs=2"):
        read(tmp_path / "a.mkv", encoded(tones(1, 48000, 1), "matroska", "flac", tracks=2))


def test_without_pyav_the_extra_is_named(tmp_path, monkeypatch):
    content = encoded(tones(0.1, 48000), "ipod", "aac")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r"a\.m4a needs .*\[media\]"):
        read(tmp_path / "a.m4a", content)


def pitches(samples, rate):
    """Which of `tones` each channel holds."""
    return np.rint((abs(np.fft.rfft(samples, axis=0)).argmax(0) * rate / len(samples) - 300) / 170)


@pytest.mark.parametrize("channels", [3, 4, 6, 8])
def test_channels_come_in_the_order_that_they_were_given_in(tmp_path, channels):
    audio = tones(0.3, 48000, channels)
    contents = {"a.opus": encoded(audio, "ogg", "libopus"), "a.webm": encoded(audio, "webm", "libopus")}
    for subtype in ("VORBIS", "OPUS"):
        soundfile.write(file := io.BytesIO(), audio, 48000, subtype, format="OGG")
        contents[f"{subtype}.ogg"] = file.getvalue()
    for name, content in contents.items():
        # An encoder may spoil the low-frequency channel, but the others' places give away its own.
        assert np.sum(pitches(read(tmp_path / name, content)[0], 48000) != np.arange(channels)) <= 1, name


def test_a_gap_in_the_time_stamps_shifts_nothing_after_it(tmp_path):
    audio = tones(2, 48000) * np.linspace(0, 1, 96000)[:, None]
    samples, said = read(tmp_path / "a.webm", encoded(audio, "webm", "libopus", lost=slice(30, 50)))
    assert "filled with silence: 0.40 s at 0.59 s" in said
    assert len(samples) == len(audio)
    assert (samples - audio)[60000:].std() < 0.02
    assert not samples[30000:46000].any()


@pytest.mark.parametrize("rate", [16000, 44100])
def test_aac_is_in_time_where_the_file_tells_its_delay(tmp_path, rate):
    audio = tones(1.0123, rate)
    bare = encoded(audio, "adts", "aac", rate)
    samples, said = read(tmp_path / "a.aac", bare)
    assert ((samples[: len(audio)] - audio).std() < 0.02, said) == (True, "")
    assert "may start up to" in read(tmp_path / "b.aac", bare.replace(b"Lavc", b"else"))[1]
    assert len(read(tmp_path / "a.m4a", encoded(audio, "ipod", "aac", rate))[0]) == len(audio)


def test_bw64_is_read_as_rf64_is(tmp_path):
    audio = tones(1, 8000, 4)
    soundfile.write(file := io.BytesIO(), audio, 8000, "DOUBLE", format="RF64")
    content = file.getvalue()
    samples, said = read(tmp_path / "a.wav", b"BW64" + content[4:36] + bytes(8) + content[44:])
    assert (np.array_equal(samples, audio), said) == (True, "")


def test_a_file_that_is_overwritten_while_it_is_read_is_refused(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tones(1, 8000), 8000)
    os.utime(path, (0, 0))
    with open_recording(recording_from_files([str(path)])) as reader:
        reader.read(0, 4000)
        soundfile.write(path, -tones(1, 8000), 8000)
        with pytest.raises(InputError, match="changed while it was being read"):
            reader.read(4000, 8000)
