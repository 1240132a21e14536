"""The shared case as a mixture, which needs no compilation of its own."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxparticles as jp
from jaxparticles.cli import main
from jaxparticles.jobs.recorder import Recorder
from jaxparticles.plotting import plot_tracks
from jaxparticles.plotting.reductions import reduction_figure
from jaxparticles.statistics.saved_pairs import Pairs
from tests.cli.support import COUNT, assert_same, edited, pause_often

# Species 1 is empty, and 3 is one particle of the last batch.
SPECIES = np.r_[np.random.default_rng(0).choice([0, 2], COUNT - 1), 3]
MIXTURE = edited("[run]", f"species = {SPECIES.tolist()}\n[run]")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    (folder / "case.toml").write_text(MIXTURE)
    assert main(["run", str(folder / "case.toml"), "--out", str(folder / "out.nc")]) == 0
    return folder / "out.nc"


def test_species_change_nothing_that_a_run_gave_without_them(mixed, whole):
    found, plain = xr.load_dataset(mixed), xr.load_dataset(whole)
    assert jp.read_result(whole).species is None
    assert not any("species" in name for name in plain.variables)
    for name in plain.variables:
        assert_allclose(found[name], plain[name], rtol=1e-12, err_msg=name)
    assert_array_equal(jp.read_result(mixed, slice(1, None, 7)).species, SPECIES[1::7])
    assert_array_equal(jp.read_result(mixed).to_xarray()["species"], SPECIES)


def test_each_species_has_the_reductions_of_its_tracks(mixed):
    found, result = xr.load_dataset(mixed), jp.read_result(mixed)
    assert_array_equal(found["count_by_species"], [np.bincount(SPECIES)] * 5)
    for kind in (0, 2):
        z, own = result.position[kind == SPECIES, :, 2], found.sel(species_number=kind)
        expected = z.mean(0), z.var(0), stats.skew(z), stats.kurtosis(z, fisher=False)
        for name, values in zip(
            ("mean", "variance", "skewness", "kurtosis"), expected, strict=True
        ):
            assert_allclose(own[f"z_{name}_by_species"], values, rtol=1e-10)
        counts = [np.histogram(save, 8, (0, 2e-4))[0] for save in z.T]
        assert_array_equal(own["histogram_drift_by_species"], counts)
    assert np.isnan(found["z_mean_by_species"][:, 1]).all()
    assert_array_equal(found["z_mean_by_species"][:, 3], result.position[-1, :, 2])
    assert not found["z_variance_by_species"][:, 3].any()
    last = result.position[:, -1], result.velocity[:, -1]
    pairs = jp.pair_statistics(*last, np.linspace(0, 6e-5, 4), species=result.species)
    for name, values in zip(
        ("pair_count", "rdf", "radial_speed"), vars(pairs).values(), strict=True
    ):
        assert_allclose(found[f"{name}_by_species"][-1], values, rtol=1e-12)


def test_a_mixture_resumes_among_its_batches_and_its_pairs(run, mixed, monkeypatch):
    pause_often(monkeypatch.setattr)
    for owner, name, call in ((Recorder, "add", 2), (Pairs, "at", 3)):
        original, calls = getattr(owner, name), []

        def signalled(*arguments, original=original, calls=calls, call=call):
            calls.append(1)
            if len(calls) == call:
                signal.raise_signal(signal.SIGTERM)
            return original(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, signalled)
            assert run("--resume", text=MIXTURE).code == 128 + signal.SIGTERM
    for other in (edited(", 3]\n[run]", ", 1]\n[run]", text=MIXTURE), edited()):
        code, _, err = run("--resume", text=other)
        assert code == 2 and "particles.species differs" in err
    assert run("--resume", text=MIXTURE).code == 0
    assert_same("out.nc", mixed)


def test_an_extension_keeps_the_saves_of_each_species(run, mixed):
    shutil.copytree(mixed.parent, Path.cwd(), dirs_exist_ok=True)
    longer = edited("end = 2.0", "end = 4.0", text=MIXTURE)
    assert "Extending" in run("--resume", text=longer).err
    found, before = xr.load_dataset("out.nc"), xr.load_dataset(mixed)
    for name in (name for name in before if name.endswith("_by_species")):
        assert_array_equal(found[name][:3], before[name][::2])
    means = found["z"].reset_coords(drop=True).groupby(found["species"]).mean("trajectory")
    assert_allclose(found["z_mean_by_species"][:, [0, 2, 3]], means.transpose("obs", ...))
    assert found["pair_count_by_species"][-1, 0, 2].sum() > 0


def test_tracers_are_counted_by_species_at_each_wall(tmp_path):
    """In a shear, those above z = 0 reach the wall ahead, and those below it the one behind."""
    z, path = np.array([2, 2, -2, 0.1, -2]), tmp_path / "dye.nc"
    walls = [jp.Wall(point=(s, 0, 0), normal=(-s, 0, 0)) for s in (1, -1)]

    def stream(species, **options):
        dye = jp.Tracers(np.outer(z, [0, 0, 1]), species=species)
        options |= {"walls": walls, "output": {"tracks": False, "moments": ["x"]}, "resume": True}
        jp.simulate_to_file(
            path, jp.flows.shear(), jp.Fluid(1, 1), dye, [0, 1], model="stokes", **options
        )

    with pytest.raises(jp.InputError, match="rename the record 'species'"):
        stream(0, record={"species": lambda p: p.time})
    stream([0, 0, 0, 2, 2])
    found = xr.load_dataset(path)
    assert_array_equal(found["wall_count_by_species"], [[2, 1], [0, 0], [0, 1]])
    statuses = found["status_count_by_species"][:, [jp.Status.OK, jp.Status.DEPOSITED]]
    assert_array_equal(statuses, [[0, 3], [0, 0], [1, 1]])
    assert_allclose(found["x_mean_by_species"][-1], [np.nan, np.nan, 0.1])
    with pytest.raises(jp.InputError, match="particles.species was"):
        stream([0, 0, 2, 2, 2])


def test_the_spectrum_and_the_contacts_follow_droplets_that_evaporate(tmp_path):
    """With a² = a₀² + 2Kt, the last droplet is gone at t = 0.5, and the others touch at t = 1."""
    start, times = np.array([2e-5, 3e-5, 1e-5]), np.array([0, 0.25, 1])
    radius = np.sqrt(
        np.where(start**2 > 2e-10 * times[:, None], start**2 - 2e-10 * times[:, None], np.nan)
    )
    position = np.outer([0, radius[-1, :2].sum(), 1e-3], [1, 0, 0])
    drops, air = jp.Spheres(start, 1e3, position, species=[0, 1, 0]), jp.Fluid(1.2, 1.8e-5)
    output = {"tracks": False, "moments": ["radius"], "pairs": {"edges": [0, 1e-4], "box": 1e-2}}
    output |= {"histograms": {"sizes": {"radius": {"low": 0, "high": 3.2e-5, "bins": 4}}}}
    drying = {"radius": jp.Evolving(lambda p: -1e-10 / p.radius)}
    given = tmp_path / "dry.nc", jp.flows.shear(0.0), air, drops, times
    jp.simulate_to_file(*given, model="stokes", dt=0.01, properties=drying, output=output)
    found = xr.load_dataset(given[0])
    expected = np.c_[np.nanmean(radius[:, ::2], axis=1), radius[:, 1]]
    assert_allclose(found["radius_mean_by_species"], expected, rtol=1e-5)
    assert_array_equal(found["histogram_sizes"], [[0, 1, 1, 1], [1, 0, 1, 1], [0, 1, 0, 1]])
    assert_array_equal(found["contact_count_by_species"][:, 0, 1], [0, 0, 1])
    assert_array_equal(found["status_count_by_species"][:, [0, -1]], [[1, 1], [1, 0]])


def test_the_pictures_show_each_species(command, mixed):
    dataset = xr.load_dataset(mixed).drop_dims("trajectory")
    dataset["collision_kernel"][:] = 1.0  # A flat cloud has none.
    dataset["collision_kernel_by_species"][:] = np.add.outer(*[np.arange(1.0, 5)] * 2)
    axes = {(ax.get_ylabel(), ax.get_title()[:8]): ax for ax in reduction_figure(dataset).axes}
    lines = {line.get_label(): line for line in axes["radial distribution g(r)", "Mean fro"].lines}
    assert_allclose(lines["0 with 2"].get_ydata(), dataset["rdf_by_species"][2:, 0, 2].mean("obs"))
    lines = {line.get_label(): line.get_ydata() for line in axes["z (m)", "Mean and"].lines}
    assert list(lines) == ["0", "2", "3"]
    assert_allclose(lines["2"], dataset["z_mean_by_species"][:, 2])
    assert_allclose(axes["species", "Mean ker"].images[0].get_array()[0], [2, 4, 5])
    stairs = axes["particles", "drift at"].patches[1].get_data().values
    assert_array_equal(stairs, dataset["histogram_drift_by_species"][-1, 2])

    result = jp.read_result(mixed)
    bar = plot_tracks(result).figure.axes[-1]
    assert [label.get_text() for label in bar.get_yticklabels()] == ["0", "2", "3"]
    assert plot_tracks(result, colour="radius").figure.axes[-1].get_ylabel() == "radius"
    assert command("plot", mixed, "--show", "statistics", "--out", "mixed.png").code == 0


def test_a_run_that_passed_over_a_column_of_species_can_go_on(run, monkeypatch):
    rows = np.c_[np.random.default_rng(0).uniform(0, 1e-3, (COUNT, 3)), SPECIES]
    np.savetxt("start.csv", rows, delimiter=",", header="x,y,z,species", comments="")
    case = edited("{ low = [0, 0, 0], high = [1e-3, 0, 1e-4] }", '"start.csv"')
    with monkeypatch.context() as patch:  # as earlier versions did
        patch.setattr("jaxparticles.matter.as_species", lambda _: None)
        assert run(text=case).code == 0
    assert "Extending" in run("--resume", text=edited("end = 2.0", "end = 4.0", text=case)).err
    result = jp.read_result("out.nc")
    assert result.time[-1] == 4 and result.species is None
