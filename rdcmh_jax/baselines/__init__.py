"""Published methods, one a file, each giving a model like any other."""
