"""Where stored objects look for the record of a fitted random term."""

from lqreg._effects.results import RandomTermResult

__all__ = ["RandomTermResult"]
