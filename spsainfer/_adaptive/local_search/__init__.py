"""The search for one local optimum. `base.LocalSearch` is the protocol, and `loop` drives it."""
