import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def network():
    """Makes tables of reports without values, in a box at 30-55°N."""

    def make(stations=40, times=30, *, gaps=0.0, moving=False, levels=None, seed=0):
        rng = np.random.default_rng(seed)
        time, station = np.divmod(np.arange(stations * times), stations)
        place = rng.uniform([30, -15], [55, 15], (len(time) if moving else stations, 2))
        lat, lon = (place if moving else place[station]).T
        table = pd.DataFrame({"time": time, "station": station, "lat": lat, "lon": lon})
        if levels:
            table = table.merge(pd.DataFrame({"level": levels}), how="cross")
        return table[rng.random(len(table)) >= gaps].reset_index(drop=True)

    return make
