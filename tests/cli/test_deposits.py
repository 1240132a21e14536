"""What the commands say and draw of walls. The runs share one compilation."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.cli import pictures, plot
from jaxparticles.cli.stored import StoredCase
from jaxparticles.jobs.identity import files_digest
from jaxparticles.plotting import plot_deposits, plot_tracks
from jaxparticles.plotting.walls import coarsened, section, wall_colour
from tests.cli.support import edited
from tests.flows.meshes import box
from tests.io.test_paraview import made_up, read_tracks

CASE = """
[flow]
kind = "shear"
uniform = [1, 0, 0]

[fluid]
density = 1.0
viscosity = 1.0

[particles]
count = 60
radius = 1e-4
density = 2.0
position = [0, 0, 0.1]

[[walls]]
point = [0, 0, 0]
normal = [0, 0, 1]

[[walls]]
point = [1, 0, 0]
normal = [-1, 0, 0]
outlet = true

[run]
model = "stokes"
end = 1.0
saves = 5
dt = 0.02
diffusion = { diffusivity = 0.01, seed = 1 }
"""
LOW, HIGH = np.full(3, -2.0), np.full(3, 2.0)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_run_counts_draws_and_exports_its_deposits(run, command, monkeypatch):
    code, out, _ = run(text=CASE)
    wall = jp.read_result("out.nc").wall
    free, *counts = np.bincount(wall + 1)
    said = [" ".join(line.split()).partition(" (")[0] for line in out.splitlines()[-4:-1]]
    assert code == 0 and min(free, *counts) > 0
    assert said == [f"at wall 0 {counts[0]}", f"at outlet 1 {counts[1]}", f"at no wall {free}"]

    for old, new, key in [("seed = 1", "seed = 2", "seed"), ("outlet = true", "", "outlet")]:
        code, _, err = run("--resume", text=edited(old, new, text=CASE))
        assert code == 2 and "another case" in err and key in err

    assert command("plot", "out.nc", "--out", "out.vtp").code == 0
    assert read_tracks("out.vtp").GetNumberOfVerts() == sum(counts)
    assert "exists already" in command("plot", "out.nc", "--out", "out.vtp").err
    assert "for pictures" in command("plot", "out.nc", "--out", "a.vtp", "--plane", "xz").err
    assert command("plot", "out.nc", "--out", "a.png", "--show", "tracks")[::2] == (0, "")

    # The legend counts all particles, even if few are drawn.
    figures = []
    monkeypatch.setattr(plot, "_MOST_PARTICLES", 20)
    monkeypatch.setattr(pictures, "save", lambda figure, *_, **__: figures.append(figure))
    assert command("plot", "out.nc", "--out", "b.png")[::2] == (0, "")
    (ax,) = figures[0].axes
    assert [int(line.split()[2]) for line in legend(ax)] == counts
    assert len(ax.collections[-1].get_offsets()) == (wall[::3] >= 0).sum()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")


def test_a_run_without_tracks_keeps_the_counts(run):
    def counts(*flags, text=CASE):
        code, out, _ = run(*flags, text=text)
        assert code == 0
        return [line for line in out.splitlines() if line.startswith("at ")]

    whole, text = counts(), CASE + '[output]\ntracks = false\nmoments = ["x"]'
    assert len(whole) == 3 and counts("--overwrite", text=text) == whole
    assert counts("--resume", text=text) == whole


def test_a_fit_refuses_diffusion(command):
    Path("case.toml").write_text(CASE + '[fit]\nparameters = ["flow.rate"]')
    code, _, err = command("fit", "case.toml", "tracks.csv", "--out", "fit.json")
    assert code == 2 and "Remove diffusion" in err


def test_a_run_without_walls_has_no_deposits(finished, command):
    code, _, err = command("plot", finished, "--out", "a.png", "--show", "deposits")
    assert code == 2 and "Draw its tracks" in err


def test_walls_whose_files_are_gone_or_changed_are_left_out(tmp_path):
    (plate := tmp_path / "plate.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    stored = {"case": '[[walls]]\nsurface = "plate.obj"', "wall_file_sha256": files_digest([plate])}
    assert len(StoredCase(tmp_path / "out.nc", stored).walls) == 1
    plate.write_text(plate.read_text().replace("v 1", "v 2"))
    with pytest.warns(UserWarning, match="walls are left out.*has changed"):
        assert StoredCase(tmp_path / "out.nc", stored).walls == ()
    stored = {"case": '[flow]\nkind = "mesh"\nfile = "a/case.foam"\n[[walls]]\npatch = "pipe"'}
    with pytest.warns(UserWarning, match="(flow is|walls are) left out"):
        assert StoredCase(tmp_path / "out.nc", stored).walls == ()


def pipe(around, along):
    """Of radius 1, along z."""
    points, cells = box(around, along)
    angle = 2 * np.pi * points[:, 0]
    return np.c_[np.cos(angle), np.sin(angle), 2 * points[:, 1] - 1], cells


def circles():
    ring = pipe(64, 1)[0][::2, :2]
    points, cells = pipe(64, 3)
    cells[1::2] = cells[1::2, ::-1]
    return [
        jp.Wall(surface=(points, cells)),
        jp.Wall(surface=(ring, np.c_[:64, 1:65])),
        jp.Wall(distance=lambda x: jnp.hypot(x[0], x[1]) - 1),
    ]


@pytest.mark.parametrize("kind", range(3))
def test_a_pipe_is_cut_in_a_circle(kind):
    segments = section(circles()[kind], LOW, HIGH, [1, 0], 0.2)
    assert_allclose(np.linalg.norm(segments[..., :2], axis=-1), 1, atol=2e-3)
    assert_allclose(np.linalg.norm(np.diff(segments, axis=1), axis=-1).sum(), 2 * np.pi, rtol=2e-3)
    assert_allclose(segments[..., 2], 0.2)
    assert len(section(circles()[kind], LOW, HIGH, [0, 2], 1.5)) == 0


def test_a_fine_surface_keeps_its_area_in_fewer_triangles():
    points, cells = pipe(400, 100)
    few = coarsened(points[cells])
    area = np.linalg.norm(np.cross(few[:, 1] - few[:, 0], few[:, 2] - few[:, 0]), axis=1).sum() / 2
    assert len(few) <= 20_000 and area == pytest.approx(4 * np.pi, rel=0.03)


def test_the_picture_is_flat_or_in_space_as_the_walls_are():
    result, (surface, curve, function) = made_up(), circles()
    outlet = jp.Wall((0, 0, 1), (0, 0, -1), outlet=True)
    flat = plot_deposits(result, [curve, outlet, function])
    assert legend(flat) == ["wall 0: 1 (20%)", "outlet 1: 1 (20%)", "wall 2: 0 (0%)"]
    assert_array_equal(flat.collections[-1].get_offsets(), result.stop_position[1:3, :2])
    assert_array_equal(flat.collections[-1].get_facecolors(), wall_colour(np.arange(2)))
    solid = plot_deposits(result, [surface, outlet])
    given = plot_deposits(result, [curve, surface], ax=Figure().add_subplot(projection="3d"))
    for ax in (solid, given):
        ax.figure.draw_without_rendering()
        assert ax.name == "3d" and len(ax.collections) == 4
    assert plot_deposits(result, [surface, outlet], plane="zx").get_xlabel() == "z"
    assert len(legend(plot_deposits(result))) == 2


def test_tracks_end_at_their_deposits():
    result = made_up()
    ax = plot_tracks(result, walls=circles()[:1], plane="xy")
    assert_array_equal(ax.collections[-1].get_offsets()[1:3], result.stop_position[1:3, :2])


def test_walls_that_are_not_those_of_the_run():
    with pytest.raises(jp.InputError, match="at least 2 walls"):
        plot_deposits(made_up(), circles()[:1])
    with pytest.raises(jp.InputError, match="did not note"):
        plot_deposits(made_up(wall=None))
