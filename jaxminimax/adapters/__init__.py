"""The solver behind other libraries' interfaces.

Import `jaxminimax.adapters.optax` or `jaxminimax.adapters.jaxopt`. MATLAB's is `jm.fminimax`.
"""
