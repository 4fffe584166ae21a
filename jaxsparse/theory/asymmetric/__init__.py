"""Fully asymmetric graphs (section 4), where no spin feels its own past and F and G close."""
