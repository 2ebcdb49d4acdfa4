"""The default method behind its two roles. It is most of the package, so it loads on first use."""
