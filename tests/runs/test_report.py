"""The error's file and the report, from `fuse`, a run and an export."""

import base64
import io
import os
from datetime import UTC, date, datetime
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import napari_rpnn
from napari_rpnn import Band, InputError, ResultWarning, Run, formats
from napari_rpnn.quality import reporting
from napari_rpnn.scene.lazy import LazyCube
from tests.pairs import ALIGNED, make_pair

MODEL = {"gain": 0.3, "shift": (1.2, -1.6)}  # Given where a test is not about measuring it.
PAIR = make_pair((24, 26), noise=0.003, **MODEL)
NASTY = "<img src=x onerror=a&amp;b>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f"{data}\n"

    @property
    def pictures(self):
        sources = (own["src"].removeprefix("data:image/png;base64,") for tag, own in self.tags if tag == "img")
        return [np.array(Image.open(io.BytesIO(base64.b64decode(source)))) for source in sources]


@pytest.fixture
def files(tmp_path):
    return PAIR.files(tmp_path)


def test_fuse_writes_the_error_on_the_results_grid_and_a_whole_report(tmp_path, files, cli):
    out, error, page = (tmp_path / name for name in ("out.tif", "error.tif", "page.html"))
    code, printed, _ = cli("fuse", *files, "-o", out, "--error", error, "--report", page, "--beta", 0.7)
    assert (code, printed.count("Wrote")) == (0, 3)
    result, written = (napari_rpnn.read(path).cube for path in (out, error))
    bands = [event for event in napari_rpnn.pansharpen_stream(*files, beta=0.7) if isinstance(event, Band)]
    np.testing.assert_allclose(written.data[:], [band.error for band in bands], rtol=1e-4)
    assert (written.grid, written.wavelengths.tolist()) == (result.grid, result.wavelengths.tolist())

    shown = Page(page)
    before, sharp, after, errors = shown.pictures
    assert before.shape == sharp.shape == after.shape == errors.shape == (72, 78, 4)
    assert np.diff(after[..., 0].astype(int)).std() > 1.5 * np.diff(before[..., 0].astype(int)).std()
    assert [tag for tag, _ in shown.tags].count("polyline") == 3
    assert not any(tag in ("script", "link", "a") or "http" in str(own.values()) for tag, own in shown.tags)
    for words in (
        napari_rpnn.check(*files, beta=0.7).summary,
        "20 m south-west",
        "No sensor is named",
        f"napari-rpnn {napari_rpnn.__version__}",
        "α = 1.5, σ = 3 pixels, β = 0.7",
        "Unlike the published method",
        "10.1109/TGRS.2023.3339337",
    ):
        assert words in shown.text

    assert cli("report", out, "-o", tmp_path / "again.html")[0] == 0
    assert (tmp_path / "again.html").read_bytes() == page.read_bytes()


def test_an_export_records_the_version_the_date_and_each_bands_sigma(tmp_path):
    with Run(*PAIR.inputs, method="inject", bands="1-3", **MODEL) as run:
        list(run.work())
        list(run.retune(1, sigma=7))
        list(run.export(tmp_path / "out.img"))
        napari_rpnn.report(run, output=tmp_path / "page.html")
    provenance = napari_rpnn.read(tmp_path / "out.img").cube.provenance
    assert (provenance["software"], provenance["sigma"]) == (f"napari-rpnn {napari_rpnn.__version__}", [3, 7, 3])
    assert (datetime.now(UTC).date() - date.fromisoformat(provenance["created"])).days in (0, 1)
    assert "σ = 3 to 7 (by band) pixels" in Page(tmp_path / "page.html").text
    assert len(Page(tmp_path / "page.html").pictures) == 3


def test_names_stay_text_and_warnings_are_shown(tmp_path):
    cube = napari_rpnn.Raster(LazyCube.wrap(PAIR.hs), NASTY)
    unrelated = make_pair(PAIR.hs.shape[1:], PAIR.pan.shape[0] // PAIR.hs.shape[1], seed=9).pan
    with pytest.warns(ResultWarning):
        napari_rpnn.fuse(
            cube, unrelated, output=tmp_path / "a&amp;b.tif", report=tmp_path / "page.html", method="inject"
        )
    shown = Page(tmp_path / "page.html")
    assert f"{NASTY} has no wavelengths" in shown.text
    assert "a&amp;b.tif" in shown.text
    assert not any("onerror" in own for _, own in shown.tags)
    assert shown.text.index("could not be matched to the PAN") < shown.text.index("Pictures")


def test_an_export_whose_pair_has_moved_or_changed_says_so(tmp_path, files):
    napari_rpnn.fuse(*files, output=tmp_path / "out.tif", method="gsa")
    moved = files[0].rename(tmp_path / "moved.tif")
    with pytest.warns(ResultWarning, match="shows the result alone"):
        napari_rpnn.report(tmp_path / "out.tif", output=tmp_path / "alone.html")
    assert len(Page(tmp_path / "alone.html").pictures) == 1
    napari_rpnn.report(tmp_path / "out.tif", moved, files[1], output=tmp_path / "whole.html")
    assert "Verdict" in Page(tmp_path / "whole.html").text
    with pytest.raises(InputError, match="made from other inputs"):
        napari_rpnn.report(tmp_path / "out.tif", PAIR.hs + 1, PAIR.pan, output=tmp_path / "other.html")
    with pytest.raises(InputError, match="not exported by napari-rpnn"):
        napari_rpnn.report(moved, output=tmp_path / "other.html")


@pytest.mark.parametrize("provenance", [None, {"inputs": ["a.tif"], "notices": ["Mind."], "doubts": ["Mind."]}])
def test_exports_of_earlier_releases_get_a_report(tmp_path, provenance):
    recipe = (Path(__file__).parents[1] / "stored/settings-1.json").read_text()
    old = napari_rpnn.Raster(LazyCube.wrap(PAIR.truth), "old", recipe=recipe, provenance=provenance)
    list(formats.write(formats.Output(tmp_path / "old.tif"), old))
    with pytest.warns(ResultWarning, match="shows the result alone"):
        napari_rpnn.report(tmp_path / "old.tif", output=tmp_path / "page.html")
    text = Page(tmp_path / "page.html").text
    assert "0.2.0 or earlier" in text
    assert "key bands" not in text
    assert ("Mind." in text) == bool(provenance)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--error", "taken.tif"), "exists already"),
        (("--report", "taken.html"), "exists already"),
        (("--error", "out.tif"), "cannot both be written"),
        (("--error", "pan.tif", "--overwrite"), "is an input"),
        (("--error", "e.tif", "--method", "gsa"), "predicts no error"),
        (("--report", "page.pdf"), "must end in .html"),
        (("--report", "nowhere/page.html"), "does not exist"),
    ],
)
def test_a_file_that_cannot_be_written_is_refused_before_any_work(tmp_path, monkeypatch, files, cli, flags, words):
    monkeypatch.chdir(tmp_path)
    for name in ("taken.tif", "taken.html"):
        Path(name).write_text("mine")
    before = sorted(tmp_path.iterdir())
    code, _, said = cli("fuse", *files, "-o", "out.tif", *flags)
    assert (code, len(said.splitlines()), sorted(tmp_path.iterdir())) == (2, 1, before)
    assert words in said


def interrupt_the_report(monkeypatch, cli, *command):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(reporting, "render_page", interrupt)
        assert cli(*command)[0] == 130


def test_an_interrupted_report_is_finished_by_resume(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    command = ("fuse", *make_pair(bands=2).files(tmp_path), "-o", "out.tif", "--error", "e.tif", "--report", "p.html")
    interrupt_the_report(monkeypatch, cli, *command)
    assert not (tmp_path / "p.html").exists()
    assert cli(*command, "--resume")[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["e.tif", "hs.tif", "out.tif", "p.html", "pan.tif"]


@pytest.fixture
def stopped_before_its_report(tmp_path, monkeypatch, cli, pair):
    """The command of a run that has written its result, and has not yet replaced an older report."""
    monkeypatch.chdir(tmp_path)
    Path("p.html").write_text("older")
    os.utime("p.html", (0, 1e9))
    command = ("fuse", *pair.files(tmp_path), "-o", "out.tif", "--report", "p.html", "--method", "exp")
    interrupt_the_report(monkeypatch, cli, *command, "--overwrite")
    return command


def test_resuming_does_not_take_an_older_report_for_its_own(cli, stopped_before_its_report):
    code, _, said = cli(*stopped_before_its_report, "--resume")
    assert (code, "p.html exists already" in said) == (2, True)


def test_resuming_with_overwrite_does_not_fuse_a_finished_result_again(cli, stopped_before_its_report):
    code, _, said = cli(*stopped_before_its_report, "--overwrite", "--resume")
    assert (code, "was finished already" in said, "Fusing" in said) == (0, True, False)
    assert "Verdict" in Page(Path("p.html")).text


def test_an_error_file_is_not_taken_for_a_result(tmp_path, pair):
    files = pair.files(tmp_path)
    error = tmp_path / "error.tif"
    napari_rpnn.fuse(*files, output=tmp_path / "out.tif", error=error, bands="1", alpha=0, **ALIGNED)
    (tmp_path / "plots.csv").write_text("row,col\n4,7")
    assert np.isnan(napari_rpnn.spectra(error, tmp_path / "plots.csv")[0]["error"])
    with pytest.raises(InputError, match="holds a result's standard error"):
        napari_rpnn.report(error, output=tmp_path / "page.html")
    with pytest.raises(InputError, match="holds a result's standard error"):
        napari_rpnn.assess(error, *files)


def test_the_verdict_is_of_the_sliders_that_the_bands_ended_with(tmp_path):
    with Run(*PAIR.inputs, method="inject", bands="1-3", **MODEL) as run:
        list(run.work())
        list(run.retune(run.finished, beta=0))
        napari_rpnn.report(run, output=tmp_path / "page.html")
        before, after = (napari_rpnn.check(run, beta=beta).summary for beta in (0.5, 0))
    assert (after in Page(tmp_path / "page.html").text, before != after) == (True, True)
