"""The mathematics, as pure JAX functions."""
