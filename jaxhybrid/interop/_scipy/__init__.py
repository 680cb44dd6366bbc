"""The solver as a `method` of `scipy.optimize.minimize`. Pickles of such a method look for `_minimize` here."""

from jaxhybrid.interop._scipy.method import _minimize, as_scipy

__all__ = ["_minimize", "as_scipy"]
