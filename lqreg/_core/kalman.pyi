from lqreg._core.records import Innovations, Smoothed
from lqreg._typing import Floats, Indices

def innovations(
    values: Floats,
    loadings: Floats,
    correlations: Floats,
    offsets: Indices,
    serial_variance: float,
    noise_variance: float,
) -> Innovations: ...
def smooth(
    values: Floats,
    loadings: Floats,
    correlations: Floats,
    offsets: Indices,
    serial_variance: float,
    noise_variance: float,
) -> Smoothed: ...
