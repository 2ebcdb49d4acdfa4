"""The one loop. A `Run` takes results, its `Ledger` counts them, its `Iteration` uses them."""
