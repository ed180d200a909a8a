import gc
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector from going through torch and napari again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def brief_tuning(monkeypatch):
    """Tune the first band for a few iterations, where a test is not about how much tuning gains."""
    monkeypatch.setattr("napari_rpnn.methods.rpnn.schedule.FIRST", 4)


_EXAMPLES = {}


@pytest.fixture
def few_generated_pairs(monkeypatch):
    """Return a function that sets how many pairs a training starts with. Each pair is measured once for all tests."""
    from napari_rpnn.training import supervised

    def remembered(pair, examples_of=supervised.examples_of):
        key = pair.cube.tobytes()
        if key not in _EXAMPLES:
            _EXAMPLES[key] = examples_of(pair)
        return _EXAMPLES[key]

    monkeypatch.setattr(supervised, "examples_of", remembered)
    return lambda count: monkeypatch.setattr(supervised, "_FIRST_PAIRS", count)


@pytest.fixture(scope="session")
def shared():
    """The folder of real scenes and files, which may not be redistributed."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real scenes are not beside this checkout, in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def working_files(tmp_path_factory, monkeypatch):
    """Keep each test's working files out of the user's cache."""
    folder = tmp_path_factory.mktemp("work")
    monkeypatch.setenv("NAPARI_RPNN_WORK", str(folder))
    return folder


@pytest.fixture
def pair():
    from tests.pairs import make_pair

    return make_pair()


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its exit code, standard output and standard error."""
    from napari_rpnn.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
