"""Every scanning mode puts each value where ecCodes puts it in the plainest mode of that grid."""

from itertools import product

import eccodes
import numpy as np
import pytest

import sparsecov

FLAGS = "iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning"
NY, NX = 3, 4
GRIDS = {
    "regular_ll": (40, 42, 10, 13),
    "regular_ll across the seam": (40, 42, 358, 1),
    "regular_gg": (82.312913, 87.863799, 10, 13),
    "rotated_ll": (-1, 1, 10, 13),
    "mercator": (40, 42, 179, 182),
    "lambert": (40, 42, 10, 13),
    "polar_stereographic": (60, 62, 10, 13),
    "lambert_azimuthal_equal_area": (40, 42, 10, 13),
}
DEFINITION = {
    **{"shapeOfTheEarth": 6, "Nx": NX, "Ny": NY, "Ni": NX, "Nj": NY, "numberOfDataPoints": NX * NY},
    **dict.fromkeys(("iDirectionIncrementInDegrees", "jDirectionIncrementInDegrees"), 1),
    **dict.fromkeys(("DiInMetres", "DxInMetres"), 90_000),
    **dict.fromkeys(("DjInMetres", "DyInMetres"), 70_000),
    **{"xDirectionGridLengthInMillimetres": 9e7, "yDirectionGridLengthInMillimetres": 7e7},
    **{"LaDInDegrees": 40, "Latin1InDegrees": 40, "Latin2InDegrees": 40, "LoVInDegrees": 5},
    **{"standardParallelInDegrees": 40, "centralLongitudeInDegrees": 5},
    **{"latitudeOfSouthernPoleInDegrees": -40, "bitsPerValue": 16},
}


def encoded(grid, edition, mode, corners, values):
    sample = {"regular_gg": "regular_gg_sfc", "polar_stereographic": "polar_stereographic_sfc"}
    handle = eccodes.codes_grib_new_from_samples(
        f"{sample.get(grid, 'regular_ll_sfc')}_grib{edition}"
    )
    eccodes.codes_set(handle, "gridType", grid)
    keys = DEFINITION | dict(zip(FLAGS[: 2 + edition], mode, strict=False))
    ends = product(("latitude", "longitude"), ("First", "Last"))
    keys |= {f"{q}Of{e}GridPointInDegrees": v for (q, e), v in zip(ends, corners, strict=True)}
    for key, value in keys.items():
        if eccodes.codes_is_defined(handle, key) and (edition == 2 or key[:3] not in "sha num LaD"):
            eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.ravel(values).astype(float))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


@pytest.mark.parametrize(
    ("name", "edition"),
    [*((name, 2) for name in GRIDS), ("regular_ll", 1), ("polar_stereographic", 1)],
)
def test_each_value_lies_at_its_own_position(tmp_path, name, edition):
    grid, numbers = name.split()[0], np.arange(NY * NX).reshape(NY, NX)
    plain = eccodes.codes_new_from_message(
        encoded(grid, edition, (0, 1, 0, 0), GRIDS[name], numbers)
    )
    lat, lon = (eccodes.codes_get_array(plain, key) for key in ("latitudes", "longitudes"))
    eccodes.codes_release(plain)
    for mode in product((0, 1), (0, 1), (0, 1), range(edition)):
        down, across = (1 if mode[1] else -1), (-1 if mode[0] else 1)
        stored = numbers[::down, ::across]
        corners = (*GRIDS[name][:2][::down], *GRIDS[name][2:][::across])
        if not grid.startswith(("regular", "rotated")):
            ends = stored.flat[[0, -1]]
            corners = (*lat[ends], *lon[ends] % 360)
        stored = (stored.T if mode[2] else stored).copy()
        if mode[3]:
            stored[1::2] = stored[1::2, ::-1]
        path = tmp_path / "".join(map(str, mode))
        path.write_bytes(encoded(grid, edition, mode, corners, stored))
        field = sparsecov.open_field(path)
        which = np.rint(field.values).astype(int)
        north, east = (field[q].broadcast_like(field).values for q in ("latitude", "longitude"))
        assert sorted(which.flat) == list(range(NY * NX))
        np.testing.assert_allclose(north, lat[which], atol=2e-3, err_msg=str(mode))
        turn = (east - lon[which] + 180) % 360 - 180
        np.testing.assert_allclose(turn, 0, atol=2e-3, err_msg=str(mode))


def test_a_list_of_points_may_come_in_a_file_for_each_day(tmp_path):
    values = np.random.default_rng(0).integers(0, 99, (3, NY * NX))
    for day, row in enumerate(values):
        content = encoded("mercator", 2, (0, 1, 0, 0), GRIDS["mercator"], row)
        handle = eccodes.codes_new_from_message(content)
        eccodes.codes_set(handle, "dataDate", 20200101 + day)
        (tmp_path / str(day)).write_bytes(eccodes.codes_get_message(handle))
        eccodes.codes_release(handle)
    np.testing.assert_array_equal(sparsecov.open_field(sorted(tmp_path.iterdir())), values)


@pytest.mark.parametrize("flag", FLAGS)
def test_a_reduced_grid_in_an_unusual_order_is_refused(tmp_path, flag):
    handle = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    eccodes.codes_set(handle, flag, 1)
    (tmp_path / "in").write_bytes(eccodes.codes_get_message(handle))
    eccodes.codes_release(handle)
    with pytest.raises(sparsecov.InputError, match=flag):
        sparsecov.open_field(tmp_path / "in")
