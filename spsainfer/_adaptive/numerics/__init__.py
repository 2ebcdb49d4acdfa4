"""Linear algebra and statistics that know nothing of observations or searches."""

# These are added to denominators that may be zero. The second may also be squared.
TINY = 1e-300
ROOT_TINY = 1e-150
# Two computed numbers count as equal if they differ by less than this share of their size.
ROUNDING = 1e-9
