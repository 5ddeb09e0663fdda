"""The array types, under the name by which the compiled core's stub imports them."""

from cobeam.arrays import ComplexArray, IntArray, RealArray

__all__ = ["ComplexArray", "IntArray", "RealArray"]
