"""Cross-validation by unit and by time, the comparison of models, and the choice of one."""

from ._auto import AutoModel
from ._compare import compare
from ._split import ForecastSplit, UnitKFold

__all__ = ["AutoModel", "ForecastSplit", "UnitKFold", "compare"]
