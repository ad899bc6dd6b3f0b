from lqreg._typing import Floats

def quantiles(
    shifts: Floats, probabilities: Floats, wanted: Floats, errors: Floats, cumulative: Floats
) -> Floats: ...
