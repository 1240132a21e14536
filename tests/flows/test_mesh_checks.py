"""A broken mesh gets a message that names the cause."""

import warnings

import numpy as np
import pytest

import jaxparticles as jp
from tests.flows.meshes import bend, boundary, box, in_space

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[2, 3])
def mesh(request):
    return box(*[5] * request.param, jitter=0.1)


def still(points, cells, **options):
    return jp.MeshFlow(points, cells, np.zeros(np.shape(points)), **options)


def middle_cells(points, cells):
    return np.flatnonzero((abs(points[cells].mean(1) - 0.5) < 0.1).all(1))


def test_an_inverted_cell(mesh):
    points, cells = mesh
    points[cells[middle_cells(*mesh)[0], 0], 0] += 0.3
    with pytest.raises(jp.InputError, match="inverted"):
        still(points, cells)


def test_a_degenerate_cell(mesh):
    points, cells = mesh
    points[cells[7, 0]] = points[cells[7, 1:]].mean(0)
    with pytest.raises(jp.InputError, match="degenerate"):
        still(points, cells)


def test_a_duplicate_cell(mesh):
    points, cells = mesh
    with pytest.raises(jp.InputError, match=f"Cells 7 and {len(cells)} are duplicates"):
        still(points, np.concatenate([cells, cells[7:8, ::-1]]))


def test_a_missing_cell_unless_a_patch_names_its_faces(mesh):
    points, cells = mesh
    gone = middle_cells(*mesh)
    with pytest.raises(jp.InputError, match="hole at .* a cell is missing"):
        still(points, np.delete(cells, gone[0], axis=0))
    with pytest.warns(jp.AccuracyWarning, match="hole at .* a cell may be missing"):
        still(points, np.delete(cells, gone, axis=0))
    still(points, np.delete(cells, gone, axis=0), patches={"block": boundary(cells[gone])})


def test_unmerged_points_unless_they_make_a_named_baffle(mesh):
    points, cells = mesh
    right = points[cells].mean(1)[:, :1] > 0.4
    points, cells = np.concatenate([points, points]), cells + right * len(points)
    with pytest.raises(jp.InputError, match="crack.*Merge duplicate points"):
        still(points, cells)
    still(points, cells, patches={"all": boundary(cells)})


def test_neighbours_that_are_split_unalike():
    points, cells = box(2, 2, 2)
    mirrored = np.arange(27).reshape(3, 3, 3)[:, ::-1].ravel()
    cells = np.where(points[cells].mean(1)[:, :1] > 0.5, mirrored[cells], cells)
    with pytest.raises(jp.InputError, match="crack.*split neighbouring cells alike"):
        still(points, cells)


def test_sound_meshes_pass():
    for points, cells in (box(1, 1), box(1, 1, 1), bend(12, 9, 1, turn=1.9999 * np.pi)):
        still(points, cells[:1])
        still(np.concatenate([points, points + 5]), cells)  # with points that no cell uses


def test_a_patch_inside_the_mesh(mesh):
    points, cells = mesh
    with pytest.raises(jp.InputError, match="Patch 'inlet' is not on the boundary"):
        still(points, cells, patches={"inlet": cells[middle_cells(*mesh), 1:]})


POINTS, CELLS = box(2, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": POINTS.T}, r"points must have shape \(point, 2\)"),
        ({"points": POINTS * [1, np.nan]}, "points holds NaN"),
        ({"points": in_space(POINTS)}, r"tetrahedra.*give points\[:, :2\]"),
        ({"cells": CELLS + 1}, "index 9.*subtract 1"),
        ({"cells": CELLS - 1}, "index -1"),
        ({"cells": CELLS * 1.0}, "whole numbers"),
        ({"cells": CELLS[:0]}, "one or more rows"),
        ({"cells": [[0, 1, 4], [0, 1]]}, "rectangular"),
        ({"cells": [[0, 1, 4, 3]]}, "must be triangles"),
        ({"cells": [[0, 4, 4]]}, "degenerate"),
        ({"cells": [[0, 4, 1], [0, 4, 3], [0, 4, 2]]}, "overlap"),
        ({"velocity": POINTS[:8]}, "values at the points.*given on cells"),
        ({"velocity": np.stack([POINTS] * 2)}, "need times"),
        ({"velocity": np.where(POINTS == 1, np.nan, 0)}, r"NaN.* at point 2, which is at \(0, 1\)"),
        ({"velocity": np.ma.masked_equal(POINTS, 1)}, "masked at point 2"),
        ({"times": [0, 1]}, r"shape \(2, 9, 2\)"),
        ({"times": [1, 0]}, "times must rise"),
        ({"patches": [[0, 1]]}, "patches must be a dict"),
        ({"patches": {"floor": [[0, 1, 2]]}}, r"'floor' must have shape \(face, 2\)"),
        ({"fields": {"k": np.ones(8)}}, r"'k' must have shape \(9,\)"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(jp.InputError, match=message):
        jp.MeshFlow(**{"points": POINTS, "cells": CELLS, "velocity": POINTS} | change)


def test_an_unknown_patch_lists_the_known_ones():
    flow = still(POINTS, CELLS, patches={"left": [[0, 1]], "floor": [[3, 0]]})
    assert flow.patches == ("left", "floor")
    with pytest.raises(jp.InputError, match="Did you mean 'floor'. Choose from: left, floor"):
        flow.wall("flor")


def said(scale, shift, places, radius=1e-6):
    """What a release in a square mesh is warned of."""
    flow = jp.flows.shear(1.0) + still(scale * (POINTS + shift), CELLS)
    with warnings.catch_warnings(record=True, action="always") as caught:
        flow._check_release(in_space(np.array(places)), np.array(radius))
    return " ".join(str(each.message) for each in caught)


def test_a_release_outside_or_in_other_units():
    assert not said(1, 0, [[0, 0]]) + said(1, 0, [[1, 1], [1e-4, 0]]) + said(1, 0, [[1e-4, 0]])
    assert "Particle 1 is released outside the mesh" in said(1, 0, [[0.5, 0.5], [0.5, 1.1]])
    assert "millimetres" not in said(1, 0, [[0.5, 0.5], [0.5, 1.1]])
    assert "is it in millimetres" in said(20, 0, [[0.001, 0.005], [0.001, 0.015]])
    assert "is it in millimetres" in said(20, 0, [[0.001, 0.005]])
    assert "larger than the mesh" in said(1e-3, 0, [[5e-4, 5e-4]], radius=5.0)
    with pytest.raises(jp.InputError, match=r"released outside the mesh.*\(1, 1\)\.$"):
        said(1, 0, [[0.5, 1.5]])
    with pytest.raises(jp.InputError, match="outside.*is it in millimetres"):
        said(20, 1, [[0.025, 0.03]])
    with pytest.raises(jp.InputError, match="outside.*are those in millimetres"):
        said(0.02, 0, [[5.0, 10.0]])
