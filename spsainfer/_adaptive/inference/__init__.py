"""From a search's data and its surrogate to intervals and diagnostics. `intervals.infer` leads."""
