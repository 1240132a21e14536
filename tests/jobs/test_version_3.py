"""Files of version 3 with the features that came after records: never make them anew.

`extended.npz` holds what the release that wrote them gave when it extended each run.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxparticles as jp
from jaxparticles.cli import main
from jaxparticles.statistics.reductions import Output
from tests.cli.support import RUN, edited

STORED = Path(__file__).parent / "version_3_features"


def extended(name, folder):
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    case = folder / "case.toml"
    case.write_text(edited("end = 2.0", "end = 4.0", text=case.read_text()))
    assert main([*RUN, "--resume"]) == 0
    return jp.read_result("out.nc")


def test_the_results_open_whole():
    cloud, aerosol = (jp.read_result(STORED / name / "out.nc") for name in ("cloud", "aerosol"))
    assert cloud.species.tolist() == [0] * 30 + [1] * 30
    assert len(cloud.collisions.time) == (cloud.status == jp.Status.MERGED).sum() == 13
    assert_allclose(np.nansum(cloud.recorded["radius"] ** 3, axis=0), 30 * (1 + 1.5**3))
    carrier = cloud.carrier
    assert_allclose(carrier.spectrum.sum(axis=1) * carrier.wavenumber[1], carrier.energy)
    assert np.bincount(aerosol.wall + 1).tolist() == [2, 11, 7]
    assert_array_equal(aerosol.status == jp.Status.ESCAPED, aerosol.wall == 1)


@pytest.mark.parametrize("name", ["cloud", "aerosol"])
def test_the_checkpoints_go_on(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result, said = extended(name, tmp_path), capsys.readouterr().err
    assert "Extending" in said and "starts again" not in said
    for field, values in np.load(STORED / name / "extended.npz").items():
        assert_allclose(getattr(result, field), values, rtol=1e-6, atol=1e-12)


def test_reductions_follow_the_size_and_the_density_of_mergers():
    cloud = jp.read_result(STORED / "cloud" / "out.nc")
    cloud = replace(cloud, _recorded=cloud.recorded | {"density": cloud.recorded["radius"] + 1})
    output = Output.read({"moments": ["radius", "density"]})
    found = output.variables(output.including(output.no_sums(3), cloud, cloud.position[:, 0], 0))
    for name in output.moments:
        assert_allclose(found[f"{name}_mean"][1], np.nanmean(cloud.recorded[name], axis=0))
