"""Each pair owns its state, and every button acts on the pair in view."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_rpnn import Recipe, Run, compare, pansharpen, preview, read
from tests.pairs import reference


@pytest.mark.verdict
def test_a_second_pair_starts_afresh_and_the_first_stays_as_it_was(user, other_files, tmp_path):
    dock = user.dock
    user.press(dock.advanced.buttons["mask"])
    user.pickers.mask.value.add_rectangles(np.array([[60, 120], [180, 300]]))
    user.fuse(method="gsa", beta=2.0, region="6, 12, 48, 60", wavelengths="450 550 650 750 850 2100")
    user.press(dock.scores.assess)
    user.turn_to(dock.spectra)
    user.click_on_canvas(user.layer("Fused").data_to_world((0, 9, 9)))
    user.slide_to(4)
    first, fused, recipe = user.controller.pair, user.fused, user.controller.pair.settings.recipe()

    user.viewer.open(list(other_files), plugin="napari-rpnn")
    user.settle()
    assert (user.enabled, user.in_view) == (["Run"], ["B.tif", "B sharp.tif"])
    assert user.controller.pair.settings.recipe() == Recipe()
    assert (dock.beta.value, user.pickers.wavelengths.value, user.pickers.mask.value) == (0.5, "", None)
    assert (dock.spectra.legend.count(), user.controller.panels.annotations.pins) == (0, [])
    assert user.turn_to(dock.scores).table.native.rowCount() == 0
    assert user.viewer.dims.nsteps[0] == 4
    for name, box in dock.scores.methods.items():
        box.value = name == "exp"
    user.press(dock.scores.compare)
    assert user.controller.pair.scores == compare(*other_files, methods=["exp"])
    user.fuse(method="gs")
    user.export(tmp_path / "B-fused.tif")
    assert_array_equal(read(tmp_path / "B-fused.tif").cube.data[:], pansharpen(*other_files, method="gs"))

    user.pick(dock.opening.pairs, first)
    assert (user.controller.pair.settings.recipe(), dock.beta.value) == (recipe, 2)
    assert (dock.scores.table.native.rowCount(), dock.spectra.legend.count()) == (1, 1)
    assert (user.viewer.dims.point[0], user.viewer.dims.nsteps[0], user.pickers.mask.value.name) == (4, 6, "Mask")
    user.export(tmp_path / "A-fused.tif")
    assert_array_equal(read(tmp_path / "A-fused.tif").cube.data[:], fused)


def test_a_pair_that_arrives_during_a_run_waits_for_its_end_and_keeps_its_mask_in_sight(user, files, other_files):
    with user.inside_band(2):
        user.viewer.open(list(other_files), plugin="napari-rpnn")
        assert user.pickers.cube.value.name == files[0].name
    user.settle()
    assert user.pickers.cube.value.name == "B.tif"
    user.press(user.dock.advanced.buttons["mask"])
    first, second = user.controller.pairs.all
    user.pick(user.dock.opening.pairs, first)
    assert_array_equal(user.fused, reference(*files, alpha=0.05))
    assert "Mask" not in user.in_view
    user.pick(user.dock.opening.pairs, second)
    assert user.in_view == ["B.tif", "B sharp.tif", "Mask"]


def test_a_result_stays_as_it_was_under_other_layers_and_sliders_and_a_preview_takes_every_setting(user, files):
    user.fuse(method="gsa")
    pickers, cube = user.pickers, user.pickers.cube.value
    pickers.cube.value = pickers.pan.value
    assert user.in_view == ["sharp.tif"]
    user.press(user.dock.run, fails="picked as both")
    pickers.cube.value = cube
    assert user.in_view == ["EXP", "PAN", "Fused"]

    user.set(beta=2.0)
    assert "press Apply or Run, or Export writes the result as it was" in user.said

    user.slide_to(2)
    user.set(method="inject", gain="0.5")
    user.press(user.dock.adjust.preview)
    with Run(*files, method="inject", gain=0.5, beta=2) as run:
        assert_array_equal(user.values("Preview")[0], preview(run, 2).image)
    assert user.in_view == ["Fused", "Preview", "Difference"]
    user.press(user.dock.adjust.apply, fails="method changed too")
