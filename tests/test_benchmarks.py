"""The benchmarks' commands, on stand-in folders."""

import runpy
import sys
from pathlib import Path

import pytest

from tests.formats import builders
from tests.pairs import make_pair, psnr


@pytest.fixture
def rows_of(monkeypatch, capsys):
    """Run a script in this process, which spares importing torch, and return the rows of its table."""
    folder = Path(__file__).parents[1] / "benchmarks"
    monkeypatch.syspath_prepend(folder)

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(folder / script), run_name="__main__")
        lines = capsys.readouterr().out.splitlines()
        headings, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
        return [dict(zip(headings, row, strict=True)) for row in rows]

    return run


def test_the_challenge_prints_our_figures_beside_the_published_ones(rows_of, tmp_path):
    pair = make_pair((12, 14), 6, shift=(0.5, 0.5))
    for name in ("RR1_Barcelona", "RR2_Milan", "FR1_Bologna", "FR2_Florence"):
        builders.mat(tmp_path / f"{name}.mat", *pair.inputs, truth=pair.truth if name.startswith("RR") else None)
    rows = {(row["method"], row["source"]): row for row in rows_of("challenge.py", tmp_path, "--methods", "gsa,rpnn")}
    assert (rows["R-PNN", "published"]["OA"], rows["Team 4", "published"]["FR1 q_star"]) == ("0.8612", "0.9402")
    expected = psnr(pair.fused(method="gsa", shift=(0.5, 0.5)), pair.truth)
    assert float(rows["gsa", "ours"]["RR2 psnr"]) == pytest.approx(expected, abs=1e-3)
    assert 0.9 < float(rows["rpnn", "ours"]["OA"]) <= 1


@pytest.fixture
def scenes(tmp_path, pair):
    pair.files(tmp_path / "scenes/fields")
    builders.geotiff(tmp_path / "scenes/fields/truth.tif", pair.truth, pair.wavelengths, pixel=10.0)
    return tmp_path / "scenes"


def test_the_table_of_methods(rows_of, scenes, pair):
    (row,) = rows_of("accuracy.py", "methods", "--scenes", scenes, "--methods", "mf")
    assert row["fields"].startswith(f"{psnr(pair.fused(method='mf')[:, 6:-6, 6:-6], pair.truth[:, 6:-6, 6:-6]):.2f}")


def test_an_experiment_makes_its_table_and_figures(rows_of, scenes, tmp_path):
    options = ("--scenes", scenes, "--names", "fields", "--only", "direction", "--output", tmp_path / "out")
    assert [row["choice"] for row in rows_of("experiments.py", *options)] == ["forward", "backward"]
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"tables.md", "direction.png", "loss-curves.png", "band-correlation.png"}
