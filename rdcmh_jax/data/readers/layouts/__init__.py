"""The ways in which pictures and texts are laid out in files, each read as a `Table`."""
