import json

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn.quality import indexes, q2n
from napari_rpnn.scene.lazy import LazyCube
from tests.pairs import ALIGNED, make_pair, plain_degrade, psnr, real_scene

wrap = LazyCube.wrap


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("pines", (0.61367, 3.31044, 1.21200, 0.22933, 27.8679)),
        ("pamplona-reduced", (0.52191, 2.83198, 1.93247, 0.42720, 29.5353)),
    ],
)
def test_the_indexes_equal_the_toolboxs(shared, name, right):
    hs, pan, truth = real_scene(shared, name)
    scores = napari_rpnn.assess(napari_rpnn.read(hs).cube.data[:].repeat(6, 1).repeat(6, 2), hs, pan, truth=truth)
    assert [scores[key] for key in ("q2n", "sam", "ergas", "d_s", "psnr")] == pytest.approx(right, rel=1e-4)


def conjugate(x):
    return np.concatenate([x[:1], -x[1:]])


def product(x, y):
    if len(x) == 1:
        return x * y
    (a, b), (c, d) = np.split(x, 2), np.split(y, 2)
    return np.concatenate([product(a, c) - product(conjugate(d), b), product(d, a) + product(b, conjugate(c))])


def plain_q2n(estimate, truth):
    """One block, by multiplying hypercomplex numbers pixel by pixel."""
    f, g = (x.reshape(len(x), -1).astype(float) for x in (truth, estimate))
    f, g = ((x - f.mean(1, keepdims=True)) / f.std(1, ddof=1, keepdims=True) + 1 for x in (f, g))
    f, g = (np.pad(x, ((0, 2 ** int(np.ceil(np.log2(len(x)))) - len(x)), (0, 0)), constant_values=1) for x in (f, g))
    covariance = product(f, conjugate(g)).mean(1) - product(f.mean(1), conjugate(g.mean(1)))
    level_f, level_g = (np.linalg.norm(x.mean(1)) for x in (f, g))
    return (
        4
        * np.linalg.norm(covariance)
        * level_f
        * level_g
        / (f.var(1).sum() + g.var(1).sum())
        / (level_f**2 + level_g**2)
    )


@pytest.mark.parametrize("bands", [1, 3, 8, 21])
def test_q2n_equals_plain_hypercomplex_arithmetic(bands):
    rng = np.random.default_rng(bands)
    truth = rng.random((bands, 32, 50), np.float32)
    estimate = (np.roll(truth, 1, 0) * 0.5 + truth * 0.7 + 0.1 * rng.random(truth.shape)).astype("f4")
    padded = [np.pad(x, ((0, 0), (0, 0), (0, 14)), "symmetric") for x in (estimate, truth)]
    expected = np.mean([plain_q2n(*(x[:, :, at : at + 32] for x in padded)) for at in (0, 32)])
    assert q2n.q2n(wrap(estimate), wrap(truth)) == pytest.approx(expected, rel=1e-9)


def test_the_other_indexes_equal_their_formulas_in_any_chunks(monkeypatch):
    pair = make_pair((25, 31))
    pair.pan += np.random.default_rng(0).normal(0, 0.01, pair.pan.shape).astype("f4")
    fused, truth = pair.fused(method="exp").astype(float), pair.truth.astype(float)
    cosines = (fused * truth).sum(0) / np.linalg.norm(fused, axis=0) / np.linalg.norm(truth, axis=0)
    columns, pan = fused.reshape(5, -1).T, pair.pan.ravel()
    expected = {
        "psnr": psnr(fused, truth),
        "sam": np.degrees(np.arccos(cosines)).mean(),
        "ergas": 100 / 3 * np.sqrt(np.mean(((fused - truth) ** 2).mean((1, 2)) / truth.mean((1, 2)) ** 2)),
        "q2n": q2n.q2n(wrap(fused), wrap(truth)),
        "d_s": np.var(pan - columns @ np.linalg.lstsq(columns, pan)[0]) / pan.var(),
        "d_lambda": 1 - q2n.q2n(wrap(plain_degrade(fused, 3)), wrap(pair.hs)),
    }
    chunks = indexes.chunks
    for module in (indexes, q2n):
        monkeypatch.setattr(module, "chunks", lambda shape: chunks((9000, *shape[1:])))
    scores = napari_rpnn.compare(*pair.inputs, methods=["exp"], truth=truth, gain=0.3, shift=(0, 0))["exp"]
    assert scores == pytest.approx(
        expected | {"q_star": (1 - expected["d_lambda"]) * (1 - expected["d_s"])}, rel=1e-3, abs=1e-4
    )


def test_fill_takes_no_part():
    pair = make_pair((32, 48), 2)
    fused = pair.fused(method="exp")
    expected = indexes.against_truth(wrap(fused[:, :, :64]), wrap(pair.truth[:, :, :64]), 2)
    d_s = indexes.spatial_distortion(wrap(fused[:, :, :64]), wrap(pair.pan[None, :, :64]))
    fused[:, :, 64:], pair.truth[:, :, 64:] = -9999, 1e6
    scores = napari_rpnn.assess(fused, *pair.inputs, truth=pair.truth)
    assert {key: scores[key] for key in (*expected, "d_s")} == pytest.approx(expected | {"d_s": d_s})
    assert 0 < scores["d_lambda"] < 0.2


def test_an_area_that_is_too_narrow_for_d_lambda_says_so(pair):
    fused = np.full_like(pair.truth, np.nan)
    fused[:, 20:23] = pair.truth[:, 20:23]
    with pytest.warns(napari_rpnn.ResultWarning, match="D_lambda and Q. are unknown"):
        assert np.isnan(napari_rpnn.assess(fused, *pair.inputs)["d_lambda"])


def test_walds_protocol_fuses_the_degraded_pair():
    pair, model = make_pair((30, 36)), {"gain": 0.3, "shift": (0, 0)}
    below = napari_rpnn.pansharpen(
        plain_degrade(pair.hs, 3), plain_degrade(pair.pan, 3), pair.wavelengths, method="mtf-glp"
    )
    scores = napari_rpnn.compare(*pair.inputs, methods=["mtf-glp"], wald=True, **model)["mtf-glp"]
    assert scores["psnr"] == pytest.approx(psnr(below, pair.hs), abs=0.1)


def test_overall_accuracy_gives_the_papers_figure():
    scores = [{"q2n": 0.7196, "q_star": 0}, {"q2n": 0.8353}, {"q_star": 0.9352}, {"q_star": 0.9547}]
    assert napari_rpnn.overall_accuracy(*scores) == pytest.approx(0.8612, abs=1e-4)


def test_assess_and_compare_print_the_same_as_json_and_as_a_table(tmp_path, cli, pair):
    hs, pan = pair.files(tmp_path)
    napari_rpnn.fuse(hs, pan, output=tmp_path / "gsa.tif", method="gsa")
    napari_rpnn.fuse(hs, pan, output=tmp_path / "truth.tif", method="inject")
    truth = ("--truth", tmp_path / "truth.tif", "--border", 3)
    alone = json.loads(cli("assess", tmp_path / "gsa.tif", "--hs", hs, "--pan", pan, "--json")[1])
    assessed = json.loads(cli("assess", tmp_path / "gsa.tif", "--hs", hs, "--pan", pan, *truth, "--json")[1])
    compared = json.loads(cli("compare", hs, pan, "--methods", "exp,gsa,inject", *truth, "--json")[1])
    assert set(alone) == {"d_lambda", "d_s", "q_star"}
    assert set(assessed) == {*alone, "q2n", "sam", "ergas", "psnr"}
    assert compared["gsa"] == assessed
    assert compared["inject"]["psnr"] is None
    assert f"{assessed['psnr']:.2f}" in cli("compare", hs, pan, "--methods", "gsa", *truth)[1].splitlines()[-1]


@pytest.mark.parametrize("known", [True, False])
def test_an_export_of_some_bands_in_a_region_is_scored_on_those(tmp_path, pair, known):
    inputs = pair.inputs if known else pair.inputs[:2]
    napari_rpnn.fuse(*inputs, output=tmp_path / "part.tif", bands="2,4-5", region=(6, 9, 30, 36), **ALIGNED)
    part = napari_rpnn.read(tmp_path / "part.tif").cube.data[:]
    scores = napari_rpnn.assess(tmp_path / "part.tif", pair.hs, pair.pan, truth=pair.truth)
    assert scores["psnr"] == pytest.approx(psnr(part, pair.truth[[1, 3, 4], 6:36, 9:45]))
