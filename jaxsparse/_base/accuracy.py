"""The warning that every approximate method shares."""


class AccuracyWarning(UserWarning):
    """An approximate method may be far off for this model. The message says why, and how to check.

    It is issued under `jax.grad` too, but not under `jit` or `vmap`, which hide the values.
    """
