import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme import InputError
from rcscme.storage.config import read_config


@given(
    iterations=st.integers(0, 1000),
    quotes=st.sampled_from(['""', "''", "\u201c\u201d"]),
    space=st.sampled_from(["", " ", "\t", "\xa0"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
)
def test_a_config_reads_the_same_however_it_was_saved(
    tmp_path_factory, iterations, quotes, space, newline, encoding
):
    path = tmp_path_factory.getbasetemp() / "config.toml"
    lines = [
        "# réglages",
        f"method ={space}{quotes[0]}ilrma{quotes[1]}",
        "[em]",
        f"iterations{space}= {iterations}",
    ]
    path.write_bytes(newline.join(lines).encode(encoding))
    assert read_config(path) == {"method": "ilrma", "em": {"iterations": iterations}}


def test_a_mistake_is_shown_with_its_line(tmp_path):
    (tmp_path / "c.toml").write_text("[em]\nalpha = 0,5\n")
    with pytest.raises(InputError, match=r"c\.toml is not valid TOML.*line 2.*alpha = 0,5"):
        read_config(tmp_path / "c.toml")


@pytest.mark.parametrize(("name", "cause"), [("typo.toml", "does not exist"), ("", "cannot be read")])
def test_a_path_that_is_no_file_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_config(tmp_path / name)
