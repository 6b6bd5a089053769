import csv
import json

import numpy as np
import pytest
import soundfile
import xarray as xr

import rcscme
from rcscme.flows.experiment.grid import DEFAULT_METHODS
from rcscme.metrics.sdr import SdrMeter
from tests.materials import make_materials


def test_the_tiny_experiment_writes_everything_and_a_rerun_computes_nothing(cli, cluster, tmp_path):
    materials, out = make_materials(tmp_path), tmp_path / "experiment"
    sources = ("--speech", materials.speech, "--noise", materials.noise, "--responses", materials.responses)
    call = ("experiment", *sources, "--preset", "tiny", "--scene", "sample_rate=8000", "--cluster", cluster)
    result = cli(*call, "-o", out)
    assert result.returncode == 0, result.stderr

    trials = xr.open_zarr(out / "trials.zarr", consolidated=False, chunks=None).load()
    assert trials.noise.values.tolist() == ["babble", "PSTATION"]
    assert trials.method.values.tolist() == [*DEFAULT_METHODS, "rcscme/fixed", "rcscme-conventional/learned"]
    assert trials.sdr_improvement.shape == (2, 1, 2, 2, 11, 2)
    assert np.isfinite(trials.sdr_improvement).all()

    (path,) = (out / "scenes/mixture/PSTATION").glob("*place1.wav")
    mixture, rate = soundfile.read(path)
    meter = SdrMeter(soundfile.read(out / "scenes/target/PSTATION" / path.name)[0])
    station = trials.sdr_improvement.sel({"noise": "PSTATION", "method": "rcscme", "choice": "blind"})
    estimate = rcscme.enhance(mixture, rate, "rcscme", settings={"ilrma.iterations": 20, "ilrma.seed": 1})
    gain = meter.sdr(estimate) - meter.sdr(mixture[:, 0])
    assert station.sel(direction="place1", seed=1).item() == pytest.approx(gain, abs=0.01)

    table = (out / "table.csv").read_text()
    rows = {(row["choice"], row["method"], row["noise"]): row for row in csv.DictReader(table.splitlines())}
    assert float(rows["blind", "rcscme", "PSTATION"]["default"]) == pytest.approx(
        station.mean().item(), abs=1e-3
    )
    assert "[10.7 / 10.4]" in (out / "table.md").read_text()
    assert (out / "curves.png").read_bytes().startswith(b"\x89PNG")

    first = json.loads((out / "experiment.json").read_text())["scores"]
    assert cli(*call, "-o", out).returncode == 0
    assert json.loads((out / "experiment.json").read_text())["scores"] == {
        "computed": 0,
        "cached": first["computed"],
    }
    assert (out / "table.csv").read_text() == table


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [("--preset", "ful", "Did you mean 'full'"), ("--methods", "ilrma,mwf3", "Unknown method 'mwf3'")],
)
def test_a_mistyped_name_is_refused_before_any_work(cli, tmp_path, option, value, message):
    result = cli("experiment", "--speech", tmp_path, option, value, "-o", tmp_path / "out")
    assert result.returncode == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()
