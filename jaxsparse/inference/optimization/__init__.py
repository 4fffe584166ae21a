"""The search for the best parameters, and for the ends of their intervals."""
