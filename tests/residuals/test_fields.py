"""Agreement with R's fields 14.1 on fields_input.csv, which is synthetic. The call was

d <- as.matrix(read.csv("fields_input.csv"))
a <- d[, 1] * pi / 180; b <- d[, 2] * pi / 180
x <- 6371 * cbind(cos(a) * cos(b), cos(a) * sin(b), sin(a))
mKrigMLEJoint(x, d[, -(1:2)], mKrig.args = list(m = 1),
              cov.args = list(Covariance = "Matern", smoothness = nu),
              cov.params.start = list(aRange = 100, lambda = 0.2), reltol = 1e-14)$summary
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparsecov.residuals import ErrorModel, fit_residuals


@pytest.mark.parametrize(
    "nu, tau, sigma2, a_range, ln_profile_like",
    [
        (1.5, 0.7610284279, 2.2270002095, 109.9194908414, -79.7904320663),
        (3.0, 0.8213161503, 2.1246675228, 74.0364977237, -79.8060517777),
    ],
)
def test_matern_with_a_constant_mean(nu, tau, sigma2, a_range, ln_profile_like):
    wide = pd.read_csv(Path(__file__).with_name("fields_input.csv"))
    table = wide.melt(["lat", "lon"], var_name="time")
    fit = fit_residuals(table, ErrorModel("matern", smoothness=nu), bias="constant")
    # fields' likelihood is flat enough here that its search ends 3e-4 from the maximum.
    expected = [tau, np.sqrt(sigma2), a_range * np.sqrt(2 * (nu - 1))]
    np.testing.assert_allclose(fit.to_pandas().value[:3], expected, rtol=5e-4)
    ours = -(fit.cost + len(wide) * np.log(2 * np.pi)) / 2
    assert -1e-9 < ours - ln_profile_like < 1e-5
