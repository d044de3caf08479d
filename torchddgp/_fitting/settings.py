"""The tuned numbers of `fit`, each with its reason. Those of the stages are in `schedule.py`."""

from .._model.sizes import Choices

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

# The user's own parameters.
SENSITIVITY_ROWS = 160
SENSITIVITY_DRAWS = 6  # A step's size need only be right within a factor of two.
SENSITIVITY_NOISE = 1e-4  # Of the prior variance.
MODERATE_INFORMATION = 1.0  # Nats a row for a step of one unit, squared. A log noise has half of this.
MOST_MEAN_PARAMETERS = 128  # With more, a mean is scaled like any other module.

# Held-back rows.
HELD_BACK = 3000  # Enough to tell a gain of a percent.
HELD_BACK_SHARE = 0.2
DEGREES = 4.0  # Of the Student density that judges and trains, so that heavy tails do not steer.
QUICK_SIZES = Choices(rank=48, neighbors=12, prediction_neighbors=40)
QUICK_EXACT_ROWS = 1000

# Additions to the default model. Gains are in nats a row, or about that share of the RMSE.
LEAST_GAIN = 0.01
ADDITION_EVIDENCE = 1.5  # Standard errors.
LEAST_GEOMETRY_ROWS = 100
FRESH_TERMS = 8000
LEAST_LIKELIHOOD_GAIN = 0.002
SMOOTHNESS_NATS = 5.0  # In all: more than its four parameters gain by chance.

# Training a geometry.
GEOMETRY_NEIGHBORS = 23
GEOMETRY_BATCH = 256
GEOMETRY_ROUNDS = 8  # Each finds the neighbours again.
STEPS_FOR_EACH_ROUND = 25
GEOMETRY_RATE = 0.05
MAP_RATE = 1.5  # Over the root of the columns, since they all add to each coordinate.
WARP_PRIOR = 1.0  # Nats for a squared log slope,
MAP_PRIOR = 2.0  # and for a squared entry of the map.

# Sizes.
SCORED_ROWS = 640
NEGLIGIBLE = 5e-4  # An error this small, as a share of the deviation of y, is not worth more time.
WORTHWHILE = 0.014  # The least gain that repays a doubling: about this share of the RMSE.
PROMISING = 4 * WORTHWHILE  # A gain that earns another try.
FIRST_WIDENING = 128  # A long step, since a few hundred rows cannot show a small gain.

# Variances.
LEAST_CALIBRATED_ROWS = 400
MOST_SHRINKING = 0.5  # Rare large errors may be missing from the sample, so variances shrink only this far.
CALIBRATION_EVIDENCE = 3.0  # Standard errors.
ANCHORS = 2**15  # Rows whose left-out errors map the local variance,
ANCHOR_NEIGHBORS = 23  # from this many neighbours: their pattern matters, and not their size.
COEFFICIENT_RIDGE = 4.0
NEWTON_STEPS = 15
GAIN_BOUND = 5.0
