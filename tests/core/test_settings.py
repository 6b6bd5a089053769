import pytest

from rcscme import InputError
from rcscme.methods import METHODS, find_method
from rcscme.settings import Settings
from rcscme.settings.schema import format_value


def test_defaults_are_the_paper_s():
    proposed, conventional = (find_method(name).settings() for name in ("rcscme", "rcscme-conventional"))
    assert (proposed.stft.window_ms, proposed.stft.shift_ms, proposed.stft.window) == (64, 32, "hamming")
    assert (proposed.ilrma.bases, proposed.ilrma.iterations, proposed.scm.rule) == (10, 50, "kurtosis")
    assert (proposed.em.basis, proposed.em.alpha, proposed.em.beta) == ("learned", 0.1, 1e-16)
    assert (conventional.em.basis, conventional.em.alpha) == ("fixed", 2.5)


@pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS))
def test_every_default_reads_back_from_its_text(method):
    settings = method.settings()
    assert (
        Settings().updated({name: format_value(value) for name, _, value in settings.entries()}) == settings
    )


def test_text_toml_and_python_values_agree():
    dotted = Settings().updated({"em.alpha": "2", "input.channels": "0, 2", "audio.all_channels": "TRUE"})
    nested = Settings().updated(
        {"em": {"alpha": 2}, "input": {"channels": [0, 2]}, "audio": {"all_channels": True}}
    )
    assert repr(dotted) == repr(nested)
    assert (dotted.em.alpha, dotted.input.channels, dotted.audio.all_channels) == (2.0, (0, 2), True)


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("em.iteration", 5, "Did you mean 'em.iterations'"),
        ("em.iterations", -1, "from 0 to"),
        ("em.iterations", 2.5, "whole number"),
        ("em.iterations", True, "whole number"),
        ("em.alpha", "nan", "a number"),
        ("em.alpha", "0,5", "a number"),
        ("em.basis", "free", "learned, fixed"),
        ("stft.shift_ms", 60, "at most half"),
        ("audio.all_channels", "maybe", "true or false"),
        ("input.channels", "0,x", "whole number"),
    ],
)
def test_bad_setting_is_refused_with_its_cause(name, value, said):
    with pytest.raises(InputError, match=said):
        Settings().updated({name: value})
