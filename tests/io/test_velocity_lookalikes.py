"""Ordinary files that resemble a broken kind, and broken ones that resemble an ordinary kind."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxparticles import read_flow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SI = {"length_unit": "m", "velocity_unit": "m/s"}
BARE = {"spacing": 0.5, "frame_rate": 1, "velocity_unit": "m/s"}
NODES = np.arange(9) / 2


def table(y):
    x, y = (values.ravel() for values in np.meshgrid(NODES, y))
    return pd.DataFrame({"x [m]": x, "y [m]": y, "u [m/s]": y, "v [m/s]": 0 * y})


def test_a_fluctuation_is_no_damaged_header():
    flow = read_flow(table(NODES).assign(**{"u' [m/s]": 0.1, "w' [m/s]": 0.2, "z* [m]": 1.0}))
    assert_allclose(flow(np.array([1.0, 2.0, 0.0]), 0.0), [2, 0, 0], atol=1e-12)


def test_a_coarser_band_is_no_solid():
    y = np.r_[0:6, 7, 9:15] / 10
    assert_allclose(read_flow(table(y)).axes[1], y)


def test_one_of_several_numbered_pairs_can_be_named(tmp_path):
    y = NODES[:5, None] + 0 * NODES
    np.savez(tmp_path / "a.npz", x=NODES, y=NODES[:5], Ux_1=y, Uy_1=0 * y, Ux_2=3 * y, Uy_2=0 * y)
    flow = read_flow(tmp_path / "a.npz", variables={"u": "Ux_2", "v": "Uy_2"}, **SI)
    assert flow.times is None
    assert_allclose(flow.velocity[..., 0], 3 * y.T)


def test_a_short_series_may_be_taken_for_the_components(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((3, 2, 5, 9)))
    with pytest.warns(UserWarning, match="could each hold its components"):
        read_flow(tmp_path / "a.npy", order="tyx", **BARE)


def test_components_whose_files_are_numbered_apart(tmp_path):
    for name in ("u_1", "u_2", "v_2", "v_3"):
        np.save(tmp_path / f"run_{name}.npy", np.ones((5, 9)))
    with pytest.warns(UserWarning, match="not numbered alike"):
        read_flow(tmp_path / "run_*.npy", order="yx", **BARE)
