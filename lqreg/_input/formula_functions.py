"""The functions that a formula may call. Those that R also has mean what they do there.

The bases, the scalings and the contrasts are formulaic's. It is given values, and never a name.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from lqreg import _limits
from lqreg._design.splines import SplineBasis, isotropic_bends
from lqreg._typing import Floats

# These learn from the rows of the fit, and take a dict, `_state`, in which to keep it.
STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "bends")
_CUBIC = 3


class Categorised(NamedTuple):
    """Values that the formula makes a factor of, and how they are to be coded."""

    values: Any
    contrasts: Contrasts | None = None  # None for dummies, with the first level as the reference
    levels: list[Any] | None = None  # None if they are to be learnt
    spans_intercept: bool = True  # if false, it has all its columns even beside an intercept


def _categorised(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorised:
    """A formula's ``C``."""
    if inspect.isclass(contrasts) and issubclass(contrasts, Contrasts):
        contrasts = contrasts()
    if callable(contrasts):
        raise TypeError("contrasts are written as contr.sum, contr.treatment('a') or a matrix")
    if contrasts is not None and not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    if isinstance(data, Categorised):
        data = data.values
    if levels is not None:
        levels = list(levels)
        if len(set(levels)) < len(levels):
            raise ValueError("its levels= names a level twice")
    return Categorised(data, contrasts, levels, spans_intercept)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False
) -> Categorised:
    if levels > _limits.SPARSE_FORMULA_COLUMNS:
        raise ValueError(f"the limit on its levels is {_limits.SPARSE_FORMULA_COLUMNS:,}")
    buckets = np.asarray(TRANSFORMS["hashed"](data, levels))
    return _categorised(buckets, contrasts, levels=range(levels), spans_intercept=spans_intercept)


@stateful_transform
def _b_splines(
    x: Any, df: Any = None, knots: Any = None, *more: Any, _state: Any = None, **options: Any
) -> Any:
    """As in R, the knots may come in any order, and the end pieces go on past the fit's range."""
    if knots is not None:
        knots = np.sort(np.atleast_1d(knots)).tolist()
    arguments = inspect.signature(TRANSFORMS["bs"]).bind(x, df, knots, *more, **options).arguments
    arguments.pop("x")
    arguments.setdefault("extrapolation", "extend")
    return TRANSFORMS["bs"](x, _state=_state, **arguments)


@stateful_transform
def _polynomials(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if np.ndim(degree) or np.ndim(raw) or degree < 1:
        raise ValueError("poly takes one column and a positive degree, as in poly(x, 2)")
    is_learning = not raw and not _state
    if is_learning and degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


@stateful_transform
def _bends(x: Any, k: int, _state: Any = None) -> Floats:
    """A spline of k functions without its line, for the random term of s(x, g, bs="fs").

    The curvature ∫ f''² is the sum of the coefficients' squares, so that effects of one variance
    penalise it. Over the rows of the fit, the columns are orthogonal to the line.
    """
    values = np.asarray(x, dtype=float)
    is_finite = np.isfinite(values)
    if not _state:
        distinct = np.unique(values[is_finite])
        if len(distinct) < _CUBIC:
            raise ValueError("a curve needs three distinct values; write (x | g) for a line")
        basis = SplineBasis.of(distinct, min(k, len(distinct)))
        functions = basis.matrix(values[is_finite])
        bends = isotropic_bends([basis]).orthogonal_to_free(functions.T @ functions).bends
        size = np.linalg.norm(functions @ bends) / np.sqrt(len(functions))
        _state.update(basis=basis, bends=bends / size)

    columns = np.full((len(values), _state["bends"].shape[1]), np.nan)
    columns[is_finite] = _state["basis"].matrix(values[is_finite]) @ _state["bends"]
    return columns


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return np.log(x)
    return np.log(x) / np.log(base)


def _exp10(x: Any) -> Any:
    return np.power(10.0, x)


def _of_one_argument(ufunc: np.ufunc) -> Callable[[Any], Any]:
    """numpy would take a second argument for the place to write its result."""

    def function(x: Any) -> Any:
        return ufunc(x)

    function.__qualname__ = ufunc.__name__
    return function


def logical(operand: Any) -> Any:
    """An operand of & or |. Python would combine the bits of an integer, and R would not."""
    values = np.asarray(operand)
    if values.dtype.kind in "iu" and not np.isin(values, (0, 1)).all():
        raise ValueError(
            "& and | take true or false. Compare first, as in (k > 0) & flag; for the bits of an "
            "integer, use np.bitwise_and or np.bitwise_or"
        )
    return operand


_FROM_FORMULAIC = (
    *("I", "center", "scale", "standardize", "cr", "cs", "cc", "lag"),
    *("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"),
)
_FROM_NUMPY = ("log10", "log2", "log1p", "exp", "exp2", "expm1", "sqrt", "sin", "cos", "tan")

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC},
    **{name: _of_one_argument(getattr(np, name)) for name in _FROM_NUMPY},
    "np": np,
    "log": _log,
    "exp10": _exp10,
    "bs": _b_splines,
    "poly": _polynomials,
    "bends": _bends,
    "C": _categorised,
    "hashed": _hashed,
}


# ---- Stand-ins for the bases, which have the right width and take no memory


class BasisTooWide(Exception):
    """Even one row of it should not be built."""

    def __init__(self, n_columns: int) -> None:
        self.n_columns = n_columns


def _blank(x: Any, n_columns: int) -> Floats:
    if n_columns > _limits.COLUMNS:
        raise BasisTooWide(n_columns)
    return np.broadcast_to(0.0, (len(x), n_columns))


def _blank_b_splines(
    x: Any, df: Any = None, knots: Any = (), degree: int = _CUBIC, *_: Any, **__: Any
) -> Floats:
    return _blank(x, df or np.size(knots) + degree)


def _blank_cubic_splines(x: Any, df: Any = None, knots: Any = (), *_: Any, **__: Any) -> Floats:
    return _blank(x, df or np.size(knots))


def _blank_polynomials(x: Any, degree: int = 1, *_: Any, **__: Any) -> Floats:
    return _blank(x, degree)


MEASURING_FUNCTIONS = FUNCTIONS | {
    "bs": _blank_b_splines,
    "poly": _blank_polynomials,
    "bends": lambda x, k, **_: _blank(x, k - 2),
    **dict.fromkeys(("cr", "cs", "cc"), _blank_cubic_splines),
}
