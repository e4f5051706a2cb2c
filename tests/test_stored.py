"""A file of each released format. They were written by the release that made the format, and must never change."""

import json
from pathlib import Path

import numpy as np
import pytest

import menjax as mj

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_fit_opens_whole(version, tmp_path):
    path = STORED / f"simulated_fit_v{version}.json"
    mj.load_fit(path).save(tmp_path / "again.json")
    before, after = (json.loads(each.read_text()) for each in (path, tmp_path / "again.json"))
    assert before["format_version"] == version
    for key in ("data", "draws", "fitted", "laplace", "priors", "r0_draws", "values", "varying", "campaigns"):
        assert after.get(key) == before.get(key), key
    assert set(before) <= set(after)


def test_a_stored_sweep_opens_whole():
    result = mj.open_sweep(STORED / "sweep_store_v1")
    assert dict(result["trajectory_I"].sizes) == {"phi": 3, "nu": 2, "time": 3} and not result["status"].any()
    assert result.attrs["model"] == "mena" and (result["trajectory_I"].sel(time=0) == 300).all()
    np.testing.assert_allclose(result["cases"].sel(phi=0.05), [14577915.3, 41569.1767])
