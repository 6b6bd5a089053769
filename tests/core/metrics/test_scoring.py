"""How the language reaches a recogniser, its cache and the word errors."""

import numpy as np
import pytest
import soundfile

from rcscme.metrics.scorers import Scorers
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.recording import Recording, Source
from rcscme.tasks.scoring import CachedScorers, score_estimate
from tests.recognisers import write_recogniser


@pytest.fixture
def score(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.full(1600, 0.1), 16000)
    (cache := StageCache(str(tmp_path / "cache"))).create()

    def scored(source, language, flag=None, text="um livro"):
        scorers = CachedScorers(Scorers.find(write_recogniser(tmp_path, source), False, None, flag), cache)
        estimate = Recording("a", (Source(str(tmp_path / "a.wav")),), text=text, language=language)
        return score_estimate(estimate, 0, None, 0, None, scorers, with_reference=False), scorers.computed

    return scored


def test_a_function_that_takes_the_language_gets_its_code_or_keeps_its_default(score):
    source = "def transcribe(samples, rate, language='its own'): return language"
    asked = [("Portuguese", None), ("pt-BR", "de"), (None, None)]
    assert [score(source, *each)[0].hypothesis for each in asked] == ["pt", "de", "its own"]
    assert score("def transcribe(x, rate, language): return str(language)", None)[0].hypothesis == "None"


def test_a_new_language_recounts_the_errors_without_running_a_function_that_ignores_it(score):
    source = "def transcribe(samples, rate): return 'livro'"
    (assumed, _), (given, computed) = score(source, None), score(source, "pt")
    assert (assumed.scores["wer"], given.scores["wer"], given.language, computed) == (0, 50, "pt", False)
    assert score(source, None, text="一本书")[0].scores["characters"] == 3


def test_an_unknown_language_costs_the_score_and_says_why(score):
    row, _ = score("def transcribe(samples, rate): return ''", "Elvish!")
    assert "'Elvish!' is not a known language" in row.message
