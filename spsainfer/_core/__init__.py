"""The one loop: `Optimizer` checks input, `Ledger` counts it, `Engine` applies it."""
