"""The calculations that standards prescribe. They speak of a mean, where the models speak of single units.

The manual says which results match a published figure, and which rules are unconfirmed. Nothing here is a claim of
compliance or certification.
"""

from ._lumen_maintenance import LumenMaintenance
from ._shelf_life import ShelfLife
from ._thermal_index import ThermalIndex

__all__ = ["LumenMaintenance", "ShelfLife", "ThermalIndex"]
