import warnings

import numpy as np
import pytest
import xarray as xr
from hard_fields import FIELDS
from states import ocean
from support import smooth_samples

from sparsecov import SparsecovWarning
from sparsecov.samples.folds import field_folds, last_part
from sparsecov.samples.intake.stages import as_field


@pytest.mark.filterwarnings("ignore:kept 1 step")
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("flat", [False, True])
def test_copies_share_a_fold(sign, flat):
    half = smooth_samples(9, (8, 9))
    members = (280 + np.concatenate([half, sign * half, 0 * half[:1]])).astype(np.float32)
    field = as_field(members.reshape(19, -1) if flat else members)
    assert field.family.tolist() == [*range(9), *range(9), 18]
    splits = [*field_folds(field, 4), last_part(field, 0.3)]
    for kept, held_out in splits:
        assert sorted([*kept, *held_out]) == list(range(19))
        assert not set(field.family[kept]) & set(field.family[held_out])


@pytest.mark.parametrize("count", [3, 5, 8, 40])
@pytest.mark.parametrize("name", FIELDS)
def test_independent_samples_are_neither_copies_nor_wild(name, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert as_field(FIELDS[name](count, 10).training).family is None
    assert "mostly" in name or not caught


def test_one_pattern_or_a_slow_drift_makes_no_copies():
    rng = np.random.default_rng(0)
    assert as_field(rng.standard_normal((500, 1)) * rng.standard_normal(30)).family is None
    assert as_field(smooth_samples(50, (8, 8)).cumsum(axis=0)).family is None


def test_a_wild_member_is_named_with_its_quantity():
    state = ocean(12)
    state["salt"][7] *= 1e6
    with pytest.warns(SparsecovWarning, match=r"salt: the sample time=\S+-08 departs"):
        as_field(state)


def test_a_member_is_wild_beside_its_own_ensemble():
    values = smooth_samples(24, (6, 6)).reshape(3, 8, 6, 6)
    values[1, 5] *= 200
    values += 1e3 * np.arange(3)[:, None, None, None]
    members = xr.DataArray(values, {"time": [0.0, 1, 2]}, ("time", "member", "y", "x"))
    with pytest.warns(SparsecovWarning, match="time=1 member=5"):
        as_field(members, center="ensemble")


def test_copies_are_found_a_few_rows_at_a_time(monkeypatch):
    monkeypatch.setattr("sparsecov.samples.field.CHUNK_VALUES", 400)
    half = np.random.default_rng(0).standard_normal((15, 60))
    assert as_field(np.vstack([half, -half])).family.tolist() == [*range(15)] * 2
