import gc
import warnings

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure

import ispac
from ispac.cli import main
from ispac.recipe import Recipe

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
gc.set_threshold(50_000)  # each full collection walks all of torch


@pytest.fixture(autouse=True)
def quick_plots(request, monkeypatch):
    """Every figure is built. Rendering takes longer than most designs, so only tests marked `renders` do that."""
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(Figure, "savefig", lambda figure, file, **options: file.write(b"not rendered"))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """The command line, in this process and in a scratch folder. Gives the exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("always", ispac.IspacWarning)
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture(scope="session", params=["downlink", "uplink"])
def link(request):
    return request.param


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    scenario = ispac.Scenario(main_antennas=32, rf_chains=8, assist_antennas=8)
    recipe = Recipe(scenario, {"min_sinr_db": [0, 10], "users": [2, 3]}, split=(0.6, 0.2, 0.2))
    with pytest.warns(ispac.IspacWarning, match="grating lobes|barely lights"):
        return ispac.generate(recipe, count=40, method="direct", out=tmp_path_factory.mktemp("data") / "set")
