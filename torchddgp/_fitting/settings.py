"""The tuned numbers of `fit`, each with its reason. Those of the stages are in `schedule.py`."""

from .._model.sizes import Choices

# The sample.
POOL = 2**18  # Rows that terms and their neighbours come from. Fine scales show only among dense rows.
LANDMARK_CANDIDATES = 4096  # For a stage's few landmarks.
COPY_RESOLUTION = 1e-4  # Of a column's deviation. Inputs closer than this may be copies that were rounded differently,
COPY_SPACING = 0.05  # if they are also this share of the spacing that a line of all the rows would have.

# Progress, in nats for each row over three steps.
TOLERANCE = 1e-3
SECOND_STAGE_SETTLED = 4 * TOLERANCE  # A larger gain means that the metric has moved, and the neighbours with it.
LAST_STAGE_SETTLED = 15 * TOLERANCE  # The same for the last stage, whose repeats are dear.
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
OWN_KERNEL_PATIENCE = 2  # On the early stages, which are cheap. Sums and products have long, flat valleys.
SENSITIVITY_ROWS = 160
SENSITIVITY_DRAWS = 6  # A step's size need only be right within a factor of two.
SENSITIVITY_NOISE = 1e-4  # Of the prior variance.
MODERATE_INFORMATION = 1.0  # Nats a row for a step of one unit, squared. A log noise has half of this.
MOST_MEAN_PARAMETERS = 128  # With more, a mean is scaled like any other module.

# Held-back rows.
HELD_BACK = 3000  # Enough to tell a gain of a percent.
HELD_BACK_SHARE = 0.2
DEGREES = 4.0  # Of the Student density that judges and trains, so that heavy tails do not steer.
QUICK_SIZES = Choices(rank=64, neighbors=11, prediction_neighbors=39)
QUICK_TERMS = 6000
QUICK_EXACT_ROWS = 1000

# Gaps, which are held back as well as scattered rows.
GAP_COLUMNS = 4  # In more, every point is at an edge and a gap is nothing special.
LEAST_ROWS_FOR_GAPS = 2000
GAP_SIZES = (100, 1500)  # Rows.
GAP_SHARE = 0.12  # Of the cells of each size.
FEWEST_CELLS = 60

# Patches of large data at their full density.
LEAST_THINNING = 2  # Rows for each of the sample's.
PATCH_COLUMNS = 4  # In more, a patch is nearly all edge, and its rows are hardly closer than the sample's.
PATCHES = 48  # Enough to stand for a field that changes from place to place.
PATCH_ROWS = 2000
LEAST_DETAIL_GAIN = 0.02  # Twice the usual, since patches say less about the long range than the sample did.

# Additions to the default model. Gains are in nats a row, or about that share of the RMSE.
LEAST_ROWS_TO_GROW = 100
LEAST_GAIN = 0.01
LEAST_SMOOTHNESS_GAIN = 0.005  # It has few parameters, and adds little to the cost.
LEAST_RESTART_GAIN = 0.04  # For a shorter scale. It gives up some of the long range, which scattered rows miss.
DENSITY_WEIGHT = 0.3  # Beside the error's: local variances will mend the density, and nothing mends the error.
ADDITION_EVIDENCE = 1.0  # Standard errors.
LEAST_GAIN_ALONE = 0.002  # For an output's own model. Under much noise, this is a tenth of the function's error.
MOST_OUTPUTS_COMPARED_FULLY = 4  # With more, outputs are compared before they have a geometry, which takes longest.

# Training them.
NEAR_FLOOR = 1.1  # A noise that was trained below its floor is set this far above it.
TRAINED_ROWS = 2**17
BATCH = 256
ADAM_RATES = (0.1, 0.01)  # Of its two running means. The runs are short, so the second is quicker than usual.
LEVEL_RATE = 0.1  # Of the running mean squared error, which makes the loss free of units.
LINEAR_BEYOND = 30.0  # Times that level, a squared error counts only linearly.
GEOMETRY_NEIGHBORS = 15  # With the row itself, a whole number of vectors. 23 gained a percent, on one set of nine.
GEOMETRY_ROUNDS = 4
STEPS_FOR_EACH_ROUND = 32
GEOMETRY_DENSITY = 0.1  # The density alone raised the error by up to a fifth.
GEOMETRY_RATE = 0.055
MAP_RATE = 0.7  # Over the root of the columns, since they all add to each coordinate.
WARP_PRIOR = 8.0  # Nats for a squared log slope, and for a squared entry of the map.
MAP_PRIOR = 20.0  # With a tenth of these, sets of a few hundred rows were made worse.
PRUNING_TERMS = 4000
LEAST_PART_GAIN = 0.004
SMOOTHNESS_NEIGHBORS = 23
SMOOTHNESS_STEPS = 30
SMOOTHNESS_DENSITY = 0.2
SMOOTHNESS_RATE = 0.25
GAP_WEIGHT = 0.4  # Beside scattered rows, which most users predict.
GAP_BATCH = 64
GAP_DRAWS = 2
GAP_TRAINING_NEIGHBORS = 47

# Sizes.
SCORED_ROWS = 640
NEGLIGIBLE = 5e-4  # An error this small, as a share of the deviation of y, is not worth more time.
WORTHWHILE = 0.014  # The least gain that repays a doubling: about this share of the RMSE.
PROMISING = 4 * WORTHWHILE  # A gain that earns another try.
DENSITY_POWER = 1 / 3  # Neighbours grow as this power of the rows beyond the sample, up to `DENSE_NEIGHBORS`.
DENSE_NEIGHBORS = 128
LARGE_ROWS = 2**16  # Beyond, noise hides most of a gain in the function itself,
LARGE_DATA_GAIN = 0.3  # so this share of the usual one is enough.
FIRST_WIDENING = 128  # A long step, since a few hundred rows cannot show a small gain.

# Variances.
LEAST_CALIBRATED_ROWS = 400
CALIBRATION_PAIRS = 2**25  # Rows times their neighbours squared, which bounds the cost.
MOST_SHRINKING = 0.5  # Rare large errors may be missing from the sample, so variances shrink only this far.
CALIBRATION_EVIDENCE = 3.0  # Standard errors.
GAP_MARGIN = 1.25  # Real gaps, such as clouds, seldom lie at random, and are harder than those that we cut.
GAPS_MATTER = 4.0  # If the variance in them is this many times the noise.
ANCHORS = 2**15  # Rows whose left-out errors map the local variance,
ANCHOR_NEIGHBORS = 15  # from this many neighbours: their pattern matters, and not their size.
COEFFICIENT_RIDGE = 4.0
NEWTON_STEPS = 15
GAIN_BOUND = 5.0
NOISE_BINS = 8  # Of a column, among which the errors' sizes are compared.
NOISE_EVIDENCE = 35.0  # A chi-square that chance gives one column in 100,000.
NOISE_COLUMNS = 2
NOISE_STRETCH = 5.0  # Such a column's deviation, in radii of a neighbourhood, which then spans about half of it.
SMALL_SQUARE = 0.05  # Added to squared z-scores, whose logs would otherwise be ruled by those near zero.

# Likelihoods that need sites.
CLASS_NOISE_FLOOR = 0.05  # Of the variance of the first guess.
LEAST_FIRST_SCALE = 0.25  # Of the latent variance. Rare events hardly move the first guess, however they vary.
FULL_WEIGHT_QUANTILE = 0.9
SITE_ROWS = 20_000  # For the rounds. The last sweeps take all rows.
COUNT_WEIGHT_POWER = 0.5  # Between equal weights and Poisson's, since real counts vary more than his.
SHAPE_EFFORT = 2.5  # For the geometry, which the sweeps take as it is.
SITE_ROUNDS = 3
SCALE_STEP = 6.0  # For the variance of several classes' latent functions.
MOST_SCALE_STEPS = 5
SWEEPS_FOR_EACH_SCALE = 5
LEAST_SCALE_GAIN = 0.02  # As a share of the log loss.
SHARPNESSES = (0.7, 0.85, 1.0, 1.15, 1.35, 1.6, 2.0, 2.5)
SHARPNESS_NATS = 4.0  # In all, to depart from 1.
SWEEPS_FOR_EACH_ROUND = 3
SITE_RANK = 64
SITE_NEIGHBORS = 15
LIKELIHOOD_ROWS = 4000
LIKELIHOOD_EVALUATIONS = 12
LIKELIHOOD_REACH = 1.0  # Of one step, in a parameter's logarithm.
MOST_LIKELIHOOD_STEPS = 12  # In a round: enough to cross the units of most data.
SITE_REACH = 2.0  # Times the distance from a cavity to its row's own value.
