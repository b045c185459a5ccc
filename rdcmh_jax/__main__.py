from rdcmh_jax.cli.program import program

program()
