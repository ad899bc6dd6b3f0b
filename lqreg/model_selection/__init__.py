"""A search by information criteria, and splitters that hold out rows of known groups."""

from lqreg.model_selection._search import InformationCriterionSearch
from lqreg.model_selection._split import LastOccasionsSplit, WithinGroupKFold

__all__ = ["InformationCriterionSearch", "LastOccasionsSplit", "WithinGroupKFold"]
