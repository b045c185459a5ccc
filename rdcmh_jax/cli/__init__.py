"""Arguments in, tables and errors out."""
