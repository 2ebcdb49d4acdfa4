"""Models of the mean near a point. Inference reads each of them as a `base.Surrogate`."""
