"""Every example in the README and the manual, run in order in a folder that holds the files they name."""

import re
import shlex
from pathlib import Path

import pytest

from tests.formats import builders
from tests.pairs import make_pair

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {page.name: EXAMPLE.findall(page.read_text("utf-8")) for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


@pytest.mark.parametrize("page", sorted(name for name, examples in PAGES.items() if examples))
def test_the_examples_run(tmp_path, monkeypatch, cli, page):
    pair, prisma, landsat = make_pair(), make_pair((8, 9), 6), make_pair(ratio=2, bands=7)
    pair.files(tmp_path)[0].rename(tmp_path / "cube.tif")
    pair.files(tmp_path / "scenes/fields")
    builders.geotiff(tmp_path / "truth.tif", pair.truth, pair.wavelengths, pixel=10.0)
    builders.prisma(tmp_path / "PRS_L2D.he5", *prisma.inputs)
    builders.landsat(tmp_path / "LC08_scene", (landsat.hs * 9000).astype("u2"), (landsat.pan * 9000).astype("u2"))
    (tmp_path / "bands.csv").write_text("\n".join(map(str, pair.wavelengths)))
    monkeypatch.chdir(tmp_path)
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
