"""Every example in the README and the manual, run in order in a folder of imitated downloads."""

import re
import runpy
import shlex
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import shapely
from PIL import Image

from tests.formats import builders, products
from tests.pairs import make_pair, plain_degrade
from tests.processes import quick_workers, shares_the_server
from tests.vectors import on_ground, vector_file

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.name: EXAMPLE.findall(page.read_text("utf-8")) for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))
}


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    """The files that the examples name."""
    folder, unpacked = tmp_path_factory.mktemp("downloads"), tmp_path_factory.mktemp("unpacked")
    pair, prisma = make_pair(bands=3), make_pair((8, 9), 6, bands=3)
    pair.files(folder)[0].rename(folder / "cube.tif")
    pair.files(folder / "scenes/fields")
    builders.geotiff(folder / "truth.tif", pair.truth, pair.wavelengths, pixel=10.0)
    builders.geotiff(folder / "clouds.tif", np.eye(14, 18, dtype="u1"))
    builders.prisma(folder / "PRS_L2D_STD.he5", prisma.hs, prisma.pan, [560, 665, 830])
    builders.envi(folder / "drone.img", pair.hs, corner=builders.UTM)
    builders.geotiff(folder / "orthophoto.tif", (255 * pair.truth).astype("u1"), pixel=10.0, photometric="RGB")
    (folder / "bands.csv").write_text("\n".join(map(str, pair.wavelengths)))
    counts = plain_degrade(np.stack([products.sentinel2_counts(band) for band in ("02", "03", "04")]), 3).astype("i2")
    enmap = products.enmap(unpacked / "enmap", counts, [490, 560, 665], [1e-4] * 3, [0] * 3)
    products.packed(enmap).rename(folder / "ENMAP01_L2A.ZIP")
    products.packed(products.sentinel2(unpacked, "L2A")).rename(folder / "S2B_MSIL2A.SAFE.zip")
    vector_file(folder / "field.geojson", {"field": shapely.Polygon([(4, 4), (44, 8), (30, 40)])}, pixel=5)
    (folder / "plots.csv").write_text("name,lon,lat\noak,{},{}".format(*on_ground(shapely.Point(12, 8)).coords[0]))
    return folder


def has_a_batch(page):
    return any("napari-rpnn batch" in text for _, text in PAGES[page])


def marked(page):
    return pytest.param(page, marks=[shares_the_server] if has_a_batch(page) else [])


@pytest.fixture(params=[marked(name) for name in sorted(PAGES) if PAGES[name]])
def page(request):
    with quick_workers() if has_a_batch(request.param) else nullcontext():
        yield request.param


def test_the_examples_run(tmp_path, monkeypatch, cli, downloads, brief_tuning, page):
    monkeypatch.chdir(shutil.copytree(downloads, tmp_path / "files"))
    # The window has tests of its own, and its event loop would not return.
    monkeypatch.setattr("napari_rpnn.viewer.plugin.display.display_problem", lambda: None)
    monkeypatch.setattr("napari_rpnn.cli.viewing._launch", lambda *_, **__: None)
    for language, text in PAGES[page]:
        if language == "python":
            exec(text, {})
            continue
        for line in text.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            code, _, said = cli(*arguments)
            assert (program, code) == ("napari-rpnn", 0), said


def test_the_script_goes_from_two_files_to_a_plot(tmp_path, monkeypatch, downloads):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr("sys.argv", ["", downloads / "cube.tif", downloads / "pan.tif", tmp_path / "plot.png"])
    made = runpy.run_path(ROOT / "examples/two_files_to_plot.py")
    assert made["right"].lines[0].get_xdata().tolist() == [670, 680, 690]
    with Image.open(tmp_path / "plot.png") as picture:
        assert len(picture.getcolors(1 << 24)) > 100


def test_the_guide_explains_every_warning():
    codes = [line.split() for line in (ROOT / "tests/notice_codes.txt").read_text().splitlines()]
    rows = [
        line.split("|")[1]
        for line in (ROOT / "docs/guides/warnings.md").read_text("utf-8").splitlines()
        if "| `" in line
    ]
    assert sorted(re.findall(r"`(.+?)`", "".join(rows))) == [code for code, level in codes if level == "warning"]
