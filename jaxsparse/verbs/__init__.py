"""The public questions. A verb checks its arguments and asks a method."""
