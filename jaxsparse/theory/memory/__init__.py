"""The finite-memory closure, `Memory(depth)`.

Along a two-way link the spins a_0, s_0, a_1, s_1, ... of its two ends, at consecutive times, form
one chain. The closure keeps the joint law of the chain's last 2 * depth spins, and extends it with
the conditional law of the next spin that the star kernel gives.

A `closure.Closure` is that step. `ensemble` keeps a table for each kind of link in an infinite
graph, and `network` one for each link of a given graph. `planning` chooses and sizes them.
`series`, `stationary` and `stability` serve both, and `accuracy` says when not to trust them.
"""
