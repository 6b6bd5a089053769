"""The commands as a new user meets them."""

import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from typer.main import get_command

from rcscme import __version__
from rcscme.cli.main import app
from tests.processes import free_port
from tests.runs import audio, computed, make_corpus, rows, summary


def test_demo_needs_no_server_and_its_audio_is_that_of_enhance(cli, tmp_path):
    from rcscme.cli.commands.demo import SCENES

    # A proxy that is set for the outside must not be asked for our own server.
    alone = {
        "PREFECT_API_URL": None,
        "HTTP_PROXY": f"http://127.0.0.1:{free_port()}",
        "no_proxy": None,
        "NO_PROXY": None,
    }
    result = cli("demo", env=alone, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    found = rows(tmp_path / "demo")
    assert len(found) >= 3
    for name, row in found.items():
        assert float(row["sdr_improvement"]) > 3
        assert any(
            line.split()[:2] == [name, f"{float(row['sdr']):.1f}"] for line in result.stdout.splitlines()
        )
    assert "\x1b" not in result.stdout + result.stderr
    assert (tmp_path / "demo/report.html").exists()
    (a, rate), (b, _) = (soundfile.read(tmp_path / f"demo/meeting/{talker}.wav") for talker in "AB")
    assert a[rate : 2 * rate].std() > 10 * b[rate : 2 * rate].std()
    assert b[5 * rate : 6 * rate].std() > 10 * a[5 * rate : 6 * rate].std()

    assert cli("demo", env=alone, cwd=tmp_path).returncode == 0
    assert computed(summary(tmp_path / "demo")) == {}

    result = cli(
        "enhance", SCENES / "mixture" / f"{name}.flac", "-o", "one.wav", "--plot", "one.png", cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "one.wav").read_bytes() == audio(tmp_path / "demo")[f"{name}.wav"]
    assert (tmp_path / "one.png").read_bytes().startswith(b"\x89PNG")


def test_enhance_takes_a_file_for_each_channel_and_flags_win_over_the_config(cli, tmp_path):
    import rcscme

    mixture, rate = soundfile.read(make_corpus(tmp_path, 1) / "0.wav")
    for channel in range(3):
        soundfile.write(tmp_path / f"{channel}.wav", mixture[:, channel], rate, subtype="FLOAT")
    (tmp_path / "c.toml").write_text('method = "rcscme"\n[em]\niterations = 3\nalpha = 1\n')
    options = ("--config", "c.toml", "--set", "em.iterations=5", "--channels", "0,2")
    assert cli("enhance", "0.wav", "1.wav", "2.wav", "-o", "out.wav", *options, cwd=tmp_path).returncode == 0
    expected = rcscme.enhance(
        mixture[:, [0, 2]], rate, "rcscme", settings={"em.iterations": 5, "em.alpha": 1}
    )
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out.wav")[0], expected)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("run mixture -o out --set em.iteration=3", "Did you mean 'em.iterations'"),
        ("run mixture -o out --set em.iterations", "NAME=VALUE"),
        ("run mixture -o out --method rcsmce", "Did you mean 'rcscme'"),
        ("run mixture -o out --until ilmra", "Did you mean 'ilrma'"),
        ("run mixture -o out --references nowhere", "nowhere does not exist"),
        ("run nowhere -o out", "nowhere"),
        ("run empty -o out", "empty"),
        ("run mixture -o mixture", "would overwrite the corpus"),
        ("run list.csv -o .", "would overwrite an input"),
        ("run list.csv -o . --set output.format=flac", "would overwrite an input"),
        ("run mixture -o list.csv/out", "cannot be written"),
        ("enhance mixture/0.wav -o mixture/0.wav", "never overwritten"),
        ("enhance target/0.wav -o out.wav", "mono"),
        ("enhance mixture/0.wav -o out.mp3", ".wav or .flac"),
        ("serve mixture -o out --cron nightly", "not a schedule"),
    ],
)
def test_mistake_is_refused_before_any_work(cli, tmp_path, arguments, said):
    make_corpus(tmp_path, 1)
    (tmp_path / "empty").mkdir()
    (tmp_path / "audio").mkdir()
    os.link(tmp_path / "mixture/0.wav", tmp_path / "audio/a.wav")
    (tmp_path / "list.csv").write_text("id,path\na,audio/a.wav\n")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    result = cli(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, result.stderr[:7]) == (2, "Error: ")
    assert said in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_dead_prefect_server_is_named(cli, tmp_path):
    url = f"http://127.0.0.1:{free_port()}/api"
    result = cli("run", make_corpus(tmp_path, 1), "-o", tmp_path / "out", env={"PREFECT_API_URL": url})
    assert result.returncode == 2
    assert f"{url} does not answer" in result.stderr


def test_dry_run_writes_nothing(cli, tmp_path):
    result = cli("run", make_corpus(tmp_path, 2), "-o", tmp_path / "out", "--dry-run")
    assert ["ilrma", "2", "0"] in [line.split() for line in result.stdout.splitlines()]
    assert not (tmp_path / "out").exists()


def commands(command):
    yield command
    for inner in getattr(command, "commands", {}).values():
        yield from commands(inner)


def test_every_command_has_an_example_and_every_option_its_help():
    for command in commands(get_command(app)):
        assert "Example: rcscme" in command.help, command.name
        assert all(parameter.help for parameter in command.params), command.name


def test_version_and_completion(cli):
    assert cli("--version").stdout == f"rcscme {__version__}\n"
    typed = {
        "_RCSCME_COMPLETE": "complete_bash",
        "COMP_WORDS": "rcscme run --method rcscme-c",
        "COMP_CWORD": "3",
    }
    assert cli(env=typed).stdout.split() == ["rcscme-conventional"]


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [
        ("rcscme.cli.main", {"numpy", "prefect"}),
        ("rcscme.api", {"prefect", "xarray", "zarr", "scipy.cluster", "scipy.ndimage"}),
        (
            "rcscme.flows.single, rcscme.flows.command",
            {"prefect", "xarray", "distributed", "scipy.cluster", "scipy.optimize"},
        ),
    ],
)
def test_light_paths_import_nothing_heavy(modules, unwanted):
    script = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not unwanted & set(loaded.stdout.split())


def test_prefect_reports_no_usage_unless_the_user_says_so():
    names = "'DO_NOT_TRACK', 'PREFECT_SERVER_ANALYTICS_ENABLED'"
    script = f"import os, rcscme.flows; print(*map(os.getenv, [{names}]))"
    result = subprocess.run(
        [sys.executable, "-c", script], env={"DO_NOT_TRACK": "0"}, capture_output=True, text=True
    )
    assert result.stdout.split() == ["0", "false"]
