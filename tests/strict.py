"""NumPy's assertions take NaN as equal to NaN, and NaN is this package's failure value.

`install` makes them fail on any NaN, in every test. A test that expects NaN says so, with
`equal_nan=True`.
"""

import functools

import numpy as np

COMPARISONS = (
    "assert_allclose",
    "assert_almost_equal",
    "assert_array_almost_equal",
    "assert_array_equal",
    "assert_array_less",
    "assert_equal",
)


def holds_nan(value):
    if isinstance(value, dict):
        return holds_nan(list(value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_nan, value))
    array = np.asarray(value)
    return array.dtype.kind in "fc" and bool(np.isnan(array).any())


def refusing_nan(compare):
    @functools.wraps(compare)
    def strictly(actual, desired, *arguments, equal_nan=False, **options):
        __tracebackhide__ = True
        compare(actual, desired, *arguments, **options)
        # NumPy has checked that both sides hold their NaNs in the same places.
        if not equal_nan and holds_nan(actual):
            raise AssertionError("both sides hold NaN; pass equal_nan=True if that is meant")

    return strictly


def install():
    for name in COMPARISONS:
        setattr(np.testing, name, refusing_nan(getattr(np.testing, name)))
