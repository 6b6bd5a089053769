"""Made-up runs for the report's tests and its benchmark."""

import contextlib
import io
import shutil

import numpy as np
import soundfile

from rcscme.flows.report import write_report
from rcscme.metrics.sdr import SCORE_NAMES
from rcscme.storage import files
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording, Source


def scored_rows(count, name="talk-{:06}".format):
    """Rows that all point at one output file."""
    random = np.random.default_rng(0)
    centres = np.array([0.9 if "stoi" in score else 8.0 for score in SCORE_NAMES])
    values = (centres * random.uniform(-0.1, 1, (count, len(centres)))).tolist()
    blind = random.random((count, 3)).tolist()
    return [
        Row(
            name(index),
            output="audio/a.wav",
            seconds=20 * blind[index][0],
            estimated_snr=20 * blind[index][1],
            confidence=blind[index][2],
            scores=dict(zip(SCORE_NAMES, values[index], strict=True)),
        )
        for index in range(count)
    ]


def heard_row(id, words, before, after, **fields):
    """A row with that many words, and errors at the microphone and in the output."""
    scores = {"words": words, "input_word_errors": before, "word_errors": after}
    scores |= {"input_wer": 100 * before / words, "wer": 100 * after / words}
    scores |= {"characters": words} if fields.get("language") == "zh" else {}
    return Row(id, scores=scores, **{"output": "audio/a.wav"} | fields)


def run_summary(rows):
    failed = sum(row.status == "failed" for row in rows)
    warned = sum(row.status == "ok" and bool(row.message) for row in rows)
    return {
        "method": "rcscme",
        "corpus": "/corpora/meetings",
        "cache": None,
        "until": None,
        "settings_read": {"em.iterations": 17, "em.beta": 1e-16, "input.channels": None},
        "asr": None,
        "changes": {},
        "advice": [],
        "settings": {
            "input": {"channels": None},
            "audio": {"all_channels": False},
        },
        "versions": {"rcscme": "0.1.0"},
        "finished": "2026-03-01T10:00:00+00:00",
        "seconds": 12.0,
        "workers": 2,
        "recordings": {
            "total": len(rows),
            "ok": len(rows) - failed,
            "failed": failed,
            "warned": warned,
            "deferred": 0,
        },
        "audio_seconds": 7200.0,
        "notes": [],
        "stages": {"ilrma": {"computed": 3, "cached": 21}},
        "stage_seconds": {"ilrma": 1.2},
    }


def write_output(folder, after, rate, name="audio/a.wav"):
    buffer = io.BytesIO()
    soundfile.write(buffer, after, rate, "FLOAT", format="WAV")
    files.write_bytes(files.join(str(folder), name), buffer.getvalue())


def report(folder, rows, before, rate=16000, **changes):
    """The page's text. `before` is the input of every row."""
    write_output(folder, before, rate, "input.wav")
    sources = (Source(files.join(str(folder), "input.wav")),)
    recordings = [Recording(row.id, sources) for row in rows]
    write_report(str(folder), run_summary(rows) | changes, lambda: iter(rows), recordings)
    return files.read_bytes(files.join(str(folder), "report.html")).decode()


@contextlib.contextmanager
def chromium():
    """Headless, and unable to reach any host."""
    from playwright.sync_api import sync_playwright

    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        yield browser
        browser.close()


@contextlib.contextmanager
def opened(browser, file):
    """The page with its table drawn. It must raise no error, and ask for nothing but local files."""
    page, errors, requests = browser.new_page(offline=True), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    page.wait_for_selector("#table tbody")
    assert {url for url in requests if not url.startswith(("data:", "blob:"))} == {file.as_uri()}
    yield page
    page.close()
    assert not errors
    assert all(url.startswith(("data:", "blob:", "file:")) for url in requests)
