"""SigLIP (Zhai et al., 2023) and SigLIP 2 (Tschannen et al., 2025): pictures and texts in one space.

Only `network` imports JAX, so that a typed search need not wait for it.
"""
