import csv
import io

import pytest

from rcscme.metrics.sdr import SCORE_NAMES
from rcscme.storage import files
from rcscme.storage.output.results import write_results
from rcscme.storage.output.rows import Row


def written(location, rows, with_scores=True):
    write_results(str(location), rows, with_scores)
    return list(csv.DictReader(io.StringIO(files.read_bytes(str(location)).decode(), newline="")))


def test_columns_and_values(tmp_path):
    rows = [Row("a", channels=4, reference_channel=0, scores={"sdr": -1.23456}), Row("b", "failed", "Why.")]
    first, second = written(tmp_path / "results.csv", iter(rows))
    last = ["estimated_snr", "confidence", "seconds", "channels", "reference_channel", "output"]
    last += ["recording", "speaker", "start", "end"]
    assert list(first) == ["id", "status", "message", *SCORE_NAMES, *last]
    assert (first["sdr"], first["sir"], first["reference_channel"]) == ("-1.2346", "", "0")
    assert (second["status"], second["message"], second["sdr"]) == ("failed", "Why.", "")
    assert list(written("memory://results/r.csv", rows, False)[0]) == ["id", "status", "message", *last]


@pytest.mark.parametrize("text", ["007", "1e5", 'a,"b"\r\nc', "a\rb", "会議 é", "a=b"])
def test_text_comes_back_as_it_was(tmp_path, text):
    (row,) = written(tmp_path / "results.csv", [Row(text, message=text)])
    assert row["id"] == row["message"] == text


@pytest.mark.parametrize("text", ["=1+1", "+1", "-2+3", "@SUM(A1)", "\t=1", " =1", "'=1"])
def test_no_text_becomes_a_formula(tmp_path, text):
    (row,) = written(tmp_path / "results.csv", [Row(text, message=text, output=text)])
    assert row["id"] == row["message"] == row["output"] == f"'{text}"


def test_an_undecodable_file_name_is_escaped(tmp_path):
    assert written(tmp_path / "results.csv", [Row("caf\udce9")])[0]["id"] == "caf\\udce9"


def test_an_interrupted_write_keeps_the_old_table(tmp_path):
    def rows():
        yield Row("new")
        raise KeyboardInterrupt

    path = tmp_path / "results.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_results(str(path), rows(), False)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
