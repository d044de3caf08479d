"""The tuned numbers of `fit`, each with its reason. Those of the stages are in `schedule.py`."""

# The sample.
POOL = 2**16  # Rows that terms and their neighbours come from. More changed no hyperparameter that matters.
LOW_DIMENSION_POOL = 2**18  # A search in few columns is cheap, and their fine scale needs dense rows.
LANDMARK_CANDIDATES = 4096  # For a stage's few landmarks.
COPY_RESOLUTION = 1e-4  # Of a column's deviation. Inputs closer than this may be copies that were rounded differently,
COPY_SPACING = 0.05  # if they are also this share of the spacing that a line of all the rows would have.

# Progress, in nats for each row over three steps.
TOLERANCE = 1e-3
SECOND_STAGE_SETTLED = 1.5 * TOLERANCE  # A larger gain means that the metric has moved, and the neighbours with it.
LAST_STAGE_SETTLED = 8 * TOLERANCE  # The same for the last stage, whose repeats are dear.
STAGE_REPEATS = 4
STILL_FALLING = 20 * TOLERANCE  # Worth a warning.
LANDMARK_EVALUATIONS = 60

# Signs that the noise has absorbed the signal.
ABSORBED_SHARE = 0.95  # Of the variance of y.
CONSTANT_MARGIN = 0.01  # Nats a row from a constant's loss.
LEAST_ROWS_TO_JUDGE = 30

# The weak priors, whose weight is that of one term.
SCALE_PRIOR_WEIGHT = 2.0  # Relative to the lengthscales'.
LARGE_SCALE = 4.0  # Times the variance of y.
LARGE_SCALE_WEIGHT = 0.02

# Tuning.
HELD_BACK = 640  # Rows; at most a fifth of all.
NEGLIGIBLE = 5e-4  # An error this small, as a share of the deviation of y, is not worth more time.
WORTHWHILE = 0.014  # The least gain that repays a doubling: about this share of the RMSE.
PROMISING = 4 * WORTHWHILE  # A gain that earns another try.
FIRST_WIDENING = 128  # A long step, since a few hundred rows cannot show a small gain.
MOST_SHRINKING = 0.5  # Rare large errors may be missing from the sample, so variances shrink only this far.
CALIBRATION_EVIDENCE = 3.0  # Standard errors.
