"""The report as people meet it: a file, moved elsewhere, in Chromium with no network."""

import shutil

import numpy as np
import pytest

from rcscme.flows.report import examples, write_report
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording, Source
from tests.flows.report.report_runs import (
    chromium,
    heard_row,
    opened,
    report,
    run_summary,
    scored_rows,
    write_output,
)
from tests.scenes import scene

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")

MARKUP = "</script><b id=\"intruder\" onclick='x'>&amp; {{ 7 * 7 }}"


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    mixture, talker = scene(seconds=8)
    write_output(folder, talker, 16000)
    rows = scored_rows(60, name="talk-{}".format)
    rows[7].id, rows[7].message, rows[7].scores["sdr_improvement"] = MARKUP, f"{MARKUP}; it is clipped", -9.0
    rows[8].id, rows[9].id = "007", "long" * 60
    rows += [Row(f"bad-{n}", "failed", f"/corpus/{'x' * 99}/{n}.wav has 1 channel.") for n in range(7)]
    report(folder, rows, mixture[:, 0], corpus=MARKUP, notes=[MARKUP])
    return (folder / "report.html").rename(tmp_path_factory.mktemp("moved") / "report.html")


@pytest.fixture
def page(browser, address):
    with opened(browser, address) as shown:
        expect(shown.locator("#shown")).to_have_text("1 to 25 of 67")
        yield shown


@pytest.fixture
def meeting(browser, tmp_path, monkeypatch):
    """Twelve turns of 0.6 s from two meetings. Only two have their microphone copied."""
    monkeypatch.setattr(examples, "MOST_COPIES", 2)
    noise, rows, recordings = 0.1 * np.random.default_rng(0).standard_normal((8 * 16000, 4)), [], []
    for number in range(12):
        name, start, talker = f"room #{number // 6}", number % 6 + 1.0, ("Ann", MARKUP)[number % 2]
        place = {"recording": name, "speaker": talker, "start": start, "end": start + 0.6}
        audio = {"output": f"audio/{number} 50%?.wav", "seconds": 0.6, "channels": 4}
        rows.append(heard_row(f"{number} 50%?", 10, 8, 9 if number == 7 else number // 2, **place, **audio))
        write_output(tmp_path / "out", noise[:9600, 0], 16000, rows[-1].output)
        write_output(tmp_path, noise, 16000, f"{name}.wav")
        recordings.append(Recording(rows[-1].id, (Source(f"{tmp_path}/{name}.wav"),), start, start + 0.6))
    write_report(str(tmp_path / "out"), run_summary(rows), lambda: rows, recordings)
    with opened(browser, tmp_path / "out/report.html") as shown:
        yield shown


def ids(page):
    return page.locator("#table bdi").all_text_contents()


def test_failures_come_first_and_markup_stays_text(page):
    assert page.locator("h2").first.text_content() == "Failures and warnings"
    expect(page.locator(".cause").first).to_contain_text("7 failed … has 1 channel.")
    assert page.locator("#intruder").count() == 0
    assert page.locator(".example bdi").first.text_content() == MARKUP
    assert ids(page)[:8] == [*(f"bad-{n}" for n in range(7)), MARKUP]
    expect(page.locator("#stages tbody")).to_have_text("ilrma321 1.2 s")
    expect(page.locator("#settings")).to_contain_text("em.iterations17")


def test_the_table_sorts_and_turns_pages(page):
    heading = page.get_by_role("button", name="SDR improvement (dB)").first
    heading.click()
    assert ids(page)[0] == MARKUP
    heading.click()
    values = [float(text) for text in page.locator("#table td:nth-child(3)").all_text_contents()]
    assert values == sorted(values, reverse=True)
    for _ in range(2):
        page.get_by_role("button", name="Next").first.click()
    assert ids(page)[-8:] == [MARKUP, *(f"bad-{n}" for n in range(7))]
    expect(page.get_by_role("button", name="Next").last).to_be_disabled()
    page.locator("#table th").first.click()
    assert [id for id in ids(page) if "talk" in id][6:8] == ["talk-6", "talk-10"]


def test_the_table_filters_by_text_status_and_cause(page):
    page.fill("#search", "007")
    assert ids(page) == ["007"]
    page.fill("#search", "CLIPPED")
    assert ids(page) == [MARKUP]
    page.select_option("#status", "failed")
    expect(page.locator("#shown")).to_have_text("No recording matches.")
    page.get_by_role("button", name="Show in table").first.click()
    assert ids(page) == [f"bad-{n}" for n in range(7)]
    page.click("#clear")
    assert len(ids(page)) == 25


def test_the_player_switches_at_the_same_position(page):
    example = page.locator(".example").first

    def sounds():
        return example.locator("audio").evaluate_all("all => all.map(one => [one.currentTime, one.paused])")

    example.locator("input").fill("1")
    example.get_by_role("button", name="Play").click()
    page.wait_for_function("document.querySelector('audio').currentTime > 1.1")
    example.get_by_role("button", name="After").click()
    (left_at, before_paused), (_, after_paused) = sounds()
    assert (before_paused, after_paused) == (True, False)
    page.wait_for_function("at => document.querySelectorAll('audio')[1].currentTime > at + 0.1", arg=left_at)
    assert example.locator("audio").last.evaluate("one => one.played.start(0)") == pytest.approx(
        left_at, abs=0.05
    )

    other = page.locator(".example").last
    other.locator(".picture").last.click()
    assert [paused for _, paused in sounds()] == [True, True]
    assert other.locator("audio").last.evaluate("one => one.currentTime") >= 3.9


def test_the_view_and_the_focus_follow_show_in_table_and_next(page):
    page.get_by_role("button", name="Show in table").first.press("Enter")
    expect(page.get_by_role("region", name="Table of recordings")).to_be_focused()
    page.click("#clear")
    page.get_by_role("button", name="Next").last.press("Enter")
    expect(page.locator("#table tbody").first).to_be_in_viewport()
    page.keyboard.press("Enter")
    expect(page.locator("#shown")).to_have_text("51 to 67 of 67")
    expect(page.get_by_role("region", name="Table of recordings")).to_be_focused()


def test_an_arrow_key_seeks_by_a_second(page):
    example = page.locator(".example").first
    for key in ("ArrowLeft", "ArrowRight", "ArrowRight", "ArrowRight", "ArrowLeft"):
        example.locator("input").press(key)
    assert example.locator("audio").first.evaluate("one => one.currentTime") == pytest.approx(2)


def test_the_names_of_the_rows_stay_in_a_narrow_window(page):
    page.set_viewport_size({"width": 320, "height": 700})
    page.locator("#table td.number").nth(9).scroll_into_view_if_needed()
    assert page.locator("#table").evaluate("table => table.parentElement.scrollLeft") > 300
    for shown in (page.locator("#table bdi").first, page.locator("#table .text").first):
        box = shown.bounding_box()
        assert 0 < box["x"] < box["x"] + box["width"] < 320


def test_a_row_of_a_moved_page_says_why_it_does_not_play(page):
    page.locator("#table .open").first.click()
    expect(page.get_by_role("alert")).to_contain_text("cannot be played")


def test_every_turn_plays_before_and_after_and_stops_at_its_end(meeting):
    played = "side => document.querySelectorAll('#table audio')[side].played.length"
    meeting.locator("#table th").first.click()
    mixed = []
    for number, button in enumerate(meeting.locator("#table .open").all()):
        button.click()
        meeting.wait_for_function(played, arg=1)
        switch = meeting.locator("#table [data-switch]").first
        meeting.locator("#table input").fill("0.6")
        switch.click()
        meeting.locator("#table .play").click()
        meeting.wait_for_function(played, arg=0)
        mixed.append("mixed" in switch.text_content())
        start = meeting.locator("#table audio").first.evaluate("one => one.played.start(0)")
        assert start == pytest.approx((number % 6 + 1) * mixed[-1], abs=0.05)
    assert (mixed.count(False), mixed[7]) == (2, False)  # the turn that got worse is among the copies
    meeting.get_by_role("button", name="Listen to 0 50%?", exact=True).click()
    meeting.locator("#table [data-switch]").first.click()
    expect(meeting.locator("#table .play")).to_have_text("Play", timeout=30_000)
    assert meeting.locator("#table audio").first.evaluate("one => one.currentTime") < 4  # of 8 s


def test_turns_are_found_by_meeting_talker_and_change(meeting):
    first = meeting.locator("#table tbody tr").first.locator("td").all_text_contents()
    assert first[:8] == ["7 50%?", "worse", "room #1", MARKUP, "2.0", "+10.0", "80.0", "90.0"]
    meeting.get_by_role("button", name="WER change").click()
    assert [id.split()[0] for id in ids(meeting)][::11] == ["0", "7"]
    meeting.get_by_label("Filter by meeting").select_option("room #0")
    meeting.get_by_label("Filter by talker").select_option("Ann")
    assert [id.split()[0] for id in ids(meeting)] == ["0", "2", "4"]
    meeting.locator("#by-talker").get_by_role("button", name=MARKUP).last.click()
    assert [id.split()[0] for id in ids(meeting)] == ["9", "11", "7"]
    meeting.get_by_role("button", name="1 got worse").click()
    assert ids(meeting) == ["7 50%?"]
    assert meeting.locator("#intruder").count() == 0


def test_it_fits_a_phone_and_follows_dark_mode(page):
    def brightness(of):
        return page.evaluate("of => Number(getComputedStyle(document.body)[of].match(/\\d+/)[0])", of)

    assert brightness("backgroundColor") > 200 > 50 > brightness("color")
    page.emulate_media(color_scheme="dark")
    assert brightness("color") > 200 > 50 > brightness("backgroundColor")
    page.set_viewport_size({"width": 320, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 320
