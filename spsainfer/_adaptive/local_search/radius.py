"""The factors by which both model-based searches change their trust regions."""

# Tuned: these are the factors on the radius in one iteration.
EXPAND, EXPAND_FAST, SHRINK, SHRINK_FAST = 1.15, 1.6, 0.8, 0.4
# Tuned: while the parameters have made no difference, the scale may be wrong by any factor.
EXPAND_BLINDLY = EXPAND_FAST**3
# Tuned: each iteration moves the axes this share of the way, in logarithm, toward equal curvature.
RESHAPE = 0.5
# Tuned: shrinking drops the wide blocks that showed the need for it, so the region would expand
# straight back. Expansion therefore stops, and regains this share of its rate in each iteration.
RECOVERY = 0.1
# Tuned: a wider region gains nothing once the expected gap is this share of a standard error.
NEGLIGIBLE = 0.01
# Tuned: a model's own errors shift with the radius, and can mimic a move of this many radii.
LEAST_MOVE = 0.1
