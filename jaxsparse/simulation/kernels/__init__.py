"""One step of the dynamics on one graph, for 32 replicas to a machine word.

The state has one row ("slot") per node and one uint32 column per 32 replicas ("lanes"); a set bit
is an up spin. An entry of the state is a "cell". Spare slots stay zero.
"""
