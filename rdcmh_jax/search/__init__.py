"""The index: its codes and items on disk, the ways in, and the searches over them."""
