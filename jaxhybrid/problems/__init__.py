"""Test problems with their starts and known minima: one by name, or the collection of a paper."""

from jaxhybrid.problems._catalogue import get
from jaxhybrid.problems._collections import COLLECTIONS, collection
from jaxhybrid.problems._problem import Minimum, Problem

__all__ = ["COLLECTIONS", "Minimum", "Problem", "collection", "get"]
