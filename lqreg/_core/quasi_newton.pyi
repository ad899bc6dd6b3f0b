from collections.abc import Callable

from lqreg._typing import Floats

MOST_TRIALS: int
VALUE_ROUNDING: float

def gains_enough(gain: float, linear_gain: float, value: float) -> bool: ...
def shortened(length: float, slope: float, gain: float) -> float: ...

class Ascent:
    x: Floats
    value: float
    inverse_hessian: Floats
    step: Floats
    slope: float
    def __init__(
        self,
        objective: Callable[[Floats], tuple[float, Floats]],
        x: Floats,
        inverse_hessian: Floats,
    ) -> None: ...
    def search_line(self, longest: float, tol: float) -> bool: ...
    def update(self) -> None: ...
