"""The P/Q recursion at any time, as a tree tensor network of bounded rank.

On a tree, the joint law of the present spins is a tensor network. Wherever the tree is *cut*, an
index carries what the two sides remember of each other. A *fork* is a tensor that joins one cut to
the two below it. All nodes of a type are alike, so a few cuts describe the whole ensemble, and each
is a mixture of forks:

    link    ->  sum of k inputs, spin        with the probability of the degree
    sum(k)  ->  sum(k - k // 2), sum(k // 2)
    sum(1)  ->  link, empty                  with the share of that kind of input

docs/compressed.md has the equations. In the order of reading:

| Module | Its job |
| --- | --- |
| `couplings`, `blueprint` | what fixes the shapes: the kinds of input, the degrees, the ranks |
| `tree` | the cuts and the forks, stacked into layers of one shape |
| `network` | their numbers: probabilities, weights and the rule's tables |
| `step` | one step in time, by way of `contraction`, `traces`, `sweeps` and `balance` |
| `runs` | many steps, with check runs side by side, within the limits of `cost` |
| `differences` | derivatives, by differences of whole runs |
| `series`, `stationary`, `transitions` | the answers |
"""
