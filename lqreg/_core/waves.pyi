from lqreg._typing import Floats

def misfits(
    w: Floats, v: Floats, h: Floats, components: Floats, frequency: float, n_threads: int
) -> Floats: ...
