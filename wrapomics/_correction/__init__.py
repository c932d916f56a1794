"""Remove batch effects, drift and the effects of quantities."""
