"""Cross-validation by unit and by time."""

from ._meta.auto import AutoModel as AutoModel
from ._selection.compare import compare as compare
from ._selection.split import ForecastSplit, UnitKFold

__all__ = ["ForecastSplit", "UnitKFold"]
