"""The classical models, sampled by Stan from the programs in ``stan/`` and forecast in NumPy."""
