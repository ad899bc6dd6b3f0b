"""Sizes past which a request is refused before any memory is spent on it.

docs/limitations.md has the same table.
"""

COLUMNS = 5_000  # and the terms of a formula, since each has a column of its own
DENSE_CELLS = 500_000_000  # of a design that is built from sparse input, factors or a formula
TEXT_LEVELS = 100  # a text column with more is taken for an identifier
FACTOR_LEVELS = 1_000
SPARSE_LEVELS = 2_000_000  # of a factor, in the independent and count models
SPARSE_FORMULA_COLUMNS = 200_000
RANDOM_EFFECTS = 100
CORRELATED_EFFECTS = 5_000  # of one factor with group_cov: its levels times its effects
FRONT_CELLS = 500_000_000  # see _core/elimination.pyx
SPLINE_FUNCTIONS = 300  # of one variable
SMOOTH_CELLS = 200_000_000  # rows times the entries that each has, in an additive model
NODES_PER_DIMENSION = 300
GRID_NODES = 1_000_000
CLASSES_TIMES_STATES = 400
STACKED_ROWS = 200_000_000  # G * m * rows

# Up to these sizes a dense design is small, and quicker than a sparse one.
_FEW_COLUMNS = 64
_FEW_CELLS = 200_000


def can_be_dense(n_rows: int, n_columns: int) -> bool:
    return n_columns <= COLUMNS and n_rows * n_columns <= DENSE_CELLS


def is_worth_keeping_sparse(n_rows: int, n_columns: int) -> bool:
    if n_columns <= _FEW_COLUMNS:
        return False
    return n_rows * n_columns > _FEW_CELLS or n_columns > FACTOR_LEVELS


def check_design_size(n_rows: int, n_columns: int, source: str) -> None:
    """Refuse to build a dense design that is too large."""
    if not can_be_dense(n_rows, n_columns):
        raise ValueError(
            f"{source} would give a dense design of {n_rows:,} rows by {n_columns:,} columns; the "
            f"limits are {COLUMNS:,} columns and {DENSE_CELLS:,} cells. Use fewer columns, or "
            "merge rare levels."
        )


def check_terms(n_terms: int, formula: str) -> None:
    if n_terms > COLUMNS:
        raise ValueError(
            f"formula {formula!r} expands to more terms than the limit of {COLUMNS:,}. Use fewer "
            "columns, or cross fewer."
        )


def check_term_cells(n_rows: int, n_terms: int, formula: str) -> None:
    """Each term has a number in each row, whether the design is dense or sparse."""
    if n_rows * n_terms > DENSE_CELLS:
        raise ValueError(
            f"formula {formula!r} would give {n_rows:,} rows of {n_terms:,} terms; the limit is "
            f"{DENSE_CELLS:,} numbers in all. Use fewer terms."
        )


def check_sparse_columns(n_columns: int, source: str) -> None:
    if n_columns > SPARSE_FORMULA_COLUMNS:
        raise ValueError(
            f"{source} would give {n_columns:,} columns; the limit is {SPARSE_FORMULA_COLUMNS:,}. "
            "Merge rare levels, or pass one large factor as a categorical column, with no formula."
        )


def check_sparse_size(n_rows: int, n_entries: int, source: str) -> None:
    """``n_entries`` counts the numbers of a row that need not be zero."""
    if n_entries > COLUMNS or n_rows * n_entries > DENSE_CELLS:
        raise ValueError(
            f"{source} would give {n_rows:,} rows of {n_entries:,} numbers beside zeros; the "
            f"limits are {COLUMNS:,} in a row and {DENSE_CELLS:,} in all. Use fewer columns."
        )


def check_correlated_size(n_effects: int) -> None:
    if n_effects > CORRELATED_EFFECTS:
        raise ValueError(
            f"A factor in group_cov would have {n_effects:,} correlated effects; the limit is "
            f"{CORRELATED_EFFECTS:,}. Merge levels, or use fewer effects."
        )


def check_front_size(n_cells: int) -> None:
    if n_cells > FRONT_CELLS:
        raise ValueError(
            f"Eliminating these grouping factors would take {n_cells:,} numbers; the limit is "
            f"{FRONT_CELLS:,}. Use fewer random slopes, or fewer rows."
        )


def check_smooth_entries(n_entries: int) -> None:
    if n_entries > SMOOTH_CELLS:
        raise ValueError(
            f"The additive model would have {n_entries:,} entries or more in its design; the "
            f"limit is {SMOOTH_CELLS:,}. Use fewer smooths, or fewer columns."
        )


def check_smooth_functions(n_functions: int) -> None:
    if n_functions > COLUMNS:
        raise ValueError(
            f"The smooths would have {n_functions:,} basis functions or more; the limit is "
            f"{COLUMNS:,}. Name fewer columns in smooth, or lower k."
        )


def check_dense_part(n_columns: int) -> None:
    if n_columns > COLUMNS:
        raise ValueError(
            f"Beside its largest factor, X has {n_columns:,} columns; without a penalty the limit "
            f"is {COLUMNS:,}. Use fewer, or set alpha."
        )


def check_random_effects(n_effects: int) -> None:
    if n_effects > RANDOM_EFFECTS:
        raise ValueError(
            f"A grouping factor must have from 1 to {RANDOM_EFFECTS} effects; random_effects or "
            f"the formula would give it {n_effects:,}. Use fewer; for a slope that is a factor f "
            "with many levels, write (1 | g:f) in place of (f | g)."
        )
