"""Cross-modal hashing in JAX."""
