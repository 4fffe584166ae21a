"""Network files: bytes to text, text to a table of links, and the table to a graph.

`formats` and `markup` read the named formats. `edge_list` and `header` guess at everything else.
Whatever is guessed or left out goes into a list of `notes`, which the user gets as warnings.
"""
