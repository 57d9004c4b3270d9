"""Cross-validation by unit and by time, the comparison of models, and the choice of one."""

from ._auto import AutoModel as AutoModel
from ._compare import compare as compare
from ._split import ForecastSplit, UnitKFold

__all__ = ["ForecastSplit", "UnitKFold"]
