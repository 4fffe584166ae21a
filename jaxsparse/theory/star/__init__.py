"""The star kernel: the law of one spin's path, given the laws of its inputs' paths.

Inputs add, so the law of their sum is a convolution, which is a product in a suitable basis.
`bases` and `quadrature` build such bases, `couplings` says what they must hold, and `plan` picks
one for a model. `centres` has one for each type of node. `groups` and `mixtures` sum over the
degrees in it, and `kernel` applies it to whole paths, one time axis after another.
"""
