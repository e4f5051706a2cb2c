"""The published models against values computed independently, from their closed forms."""

import numpy as np
import pytest

import menjax as mj

CASES = [("mena", "published"), ("mena", "bistable")]


@pytest.fixture(params=CASES, ids="-".join)
def case(request, reference):
    name, preset = request.param
    model = getattr(mj.models, name)
    return model, model.parameters(preset), reference[name][preset]


def assert_named(found, expected, **tolerances):
    assert set(found) == set(expected)
    np.testing.assert_allclose([found[name] for name in expected], list(expected.values()), **tolerances)


def test_parameters(case):
    _, p, expected = case
    assert_named(p, expected["parameters"], rtol=1e-14)


def test_r0_and_elasticities(case):
    model, p, expected = case
    assert mj.r0(model, p) == pytest.approx(expected["r0"], rel=1e-10)
    assert_named(mj.sensitivity(model, p), expected["sensitivity"], rtol=1e-8, atol=1e-10)
    assert_named(mj.disease_free(model, p), expected["disease_free"]["state"], rtol=1e-10)


def test_trajectory(case):
    model, p, expected = case
    run = expected["trajectory"]
    assert dict(model.initial_state()) == run["initial"]
    assert_named(mj.simulate(model, p, [0, run["time"]]).final, run["state"], rtol=1e-6)
