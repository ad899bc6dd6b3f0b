"""Sizes past which a request is refused before any memory is spent on it.

docs/limitations.md has the same table.
"""

COLUMNS = 5_000
DENSE_CELLS = 500_000_000  # of a design that is built from sparse input, factors or a formula
TEXT_LEVELS = 100  # a text column with more is taken for an identifier
FACTOR_LEVELS = 1_000
RANDOM_EFFECTS = 100
NODES_PER_DIMENSION = 300
GRID_NODES = 1_000_000
CLASSES_TIMES_STATES = 400
STACKED_ROWS = 200_000_000  # G * m * rows


def check_design_size(n_rows: int, n_columns: int, source: str) -> None:
    """Refuse to build a dense design that is too large."""
    if n_columns > COLUMNS or n_rows * n_columns > DENSE_CELLS:
        raise ValueError(
            f"{source} would give a dense design of {n_rows:,} rows by {n_columns:,} columns; the "
            f"limits are {COLUMNS:,} columns and {DENSE_CELLS:,} cells. Use fewer columns, or "
            "merge rare levels."
        )
