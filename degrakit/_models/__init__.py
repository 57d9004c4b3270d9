"""The statistics of each family of models, and the one table of them all."""

from . import nlme, process, semor

FAMILIES = {family.name: family for package in (nlme, process, semor) for family in package.FAMILIES}
