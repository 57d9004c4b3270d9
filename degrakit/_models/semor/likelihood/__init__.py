"""The model: the common curve, the frailty, the paths of new units, and the likelihood of a unit's readings."""
