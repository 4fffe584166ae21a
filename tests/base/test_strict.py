"""The tests' own comparisons must be able to fail."""

import numpy as np
import pytest

from tests.strict import COMPARISONS


@pytest.mark.parametrize("name", COMPARISONS)
def test_nan_equals_nan_only_on_request(name):
    compare = getattr(np.testing, name)
    compare(np.array([np.nan]), np.array([np.nan]), equal_nan=True)
    with pytest.raises(AssertionError, match="both sides hold NaN"):
        compare(np.array([np.nan]), np.array([np.nan]))
