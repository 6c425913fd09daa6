"""The thresholds of the checks, of the search for strays, and of `auto`, each with its reason.

"Calibrated" marks a value that no derivation fixes. Those were set on the systems of benchmarks/checks/calibration.py,
and those of `auto` on benchmarks/checks/auto.py. Rerun these after any change.
"""

# What matters. A fault counts once it moves a number by this share of itself, and by so many standard errors.
# A bias of 1.25 lowers the coverage of a 95% interval to 76%.
BIAS_SHARE, BIAS_IN_ERRORS = 0.05, 1.25
WARNING_FACTOR = 2.0  # a bias of twice these limits is also raised as a warning
SHARE_OF_FUNCTION = (
    0.02  # a term that is lost in its error matters if its bias is so much of its function; calibrated
)
GLARING = 10  # standard errors. A smaller bias must be twice that share again to be a warning; calibrated
DISTINCT = (
    2.5  # standard errors from zero, which chance exceeds once in 80; then a number is taken at its word
)
SIGNIFICANT = 4.0  # standard errors, which chance exceeds once in 16,000
MOST_INFLATION = 1e8  # of a variance; beyond it, half the digits of a double are lost

# Correlations. Measurement noise with a correlation ρ adds 2ρ to a restoring force, and blur takes as much from Σ.
NEIGHBOURS = BIAS_SHARE / 2
MEMORY = 0.1  # correlations that sum to this change the long-run variance by a fifth
# The chances of a false doubt and of a false warning. A stricter test would pass a bias of five standard errors.
DOUBT, SURE = 0.022, 0.004
EACH_MEMORY_TEST = SURE / 4  # four tests look for memory or blur, and share that chance
FULL_BLUR = 0.27  # a shutter that is open for the whole step gives 0.25, and the fitted drift adds a little
CLEARLY_NOISY = -0.1  # a wall or a missed drift leaves no stronger anticorrelation than this; calibrated

# Steps, over the fastest time scale. Euler's estimates are off by half of this ratio.
EULER_STEP = 2 * BIAS_SHARE
LONG_STEP = 0.15  # from here the bias is above 7%, even if a sample cannot pin it down
GROSS_STEP = 0.5  # from here a first-order bias is no guide, and a second-order density is 5% off
SIMPSON_STEP = 1.5  # here Simpson's rule is 5% off
PAUSE, PAUSED_SHARE = (
    10,
    2 * BIAS_SHARE,
)  # a pause is so many usual steps; pauses matter with this share of the time
HELD_BACK = 0.8  # the spread across pauses over that of a free walk, at which Euler's rate is a tenth too low
GROWING_NOISE, GROWING_SHARE = (
    4,
    0.1,
)  # the noise doubles within a step, in steps with this share of the squares

# The shape of the residuals. Each is in addition to SIGNIFICANT standard errors.
LOG_VARIANCE = 0.2  # it changes every error bar by a tenth
KURTOSIS = 1.0  # it widens the errors of a noise by a fifth
SKEWNESS = 0.3  # calibrated
OUTLIER_SHARE, OUTLIER_KURTOSIS = 3e-4, 3  # beyond 5 standard deviations, where a normal has 6e-7; calibrated
LEAST_WIDENING = 1.15  # of a variance, which is 7% of an error bar
CLEAR_WIDENING = 3.0  # standard errors by which that factor must exceed 1

# The form of the model. The residuals are split into groups, each large enough for its mean to be nearly normal.
FEWEST_IN_GROUP = 50
FORM_CHANCE, MISSED_SHARE = (
    5e-4,
    3 * BIAS_SHARE,
)  # of the drift or the variance, in root mean square; calibrated
GROUP_CHANCE, GROUP_SPREAD = 1e-3, 2 * BIAS_SHARE  # for a difference between paths or periods; calibrated
# Sound fits may be doubted once in ten. The tests of a missing term, and of each kind of difference in a number, share
# half of that.
TERM_CHANCE, NUMBER_CHANCE = 0.02, 0.01
CENTRE_ERRORS, CENTRE_SHARE = 3.5, 0.25  # a pull to each path's own mean, beside the fitted one; calibrated

# Short records. A rate k fitted over a time T is too large by 4/T, and lies √(kT/2) standard errors from zero.
# Below this many squared, that bias is a third of it. Without a fitted centre the bias is half as large.
WEAK_RATE, WEAK_RATE_WITHOUT_CENTRE = 6.2, 1.5
MANY_PATHS = 8  # together they reduce that bias to an eighth
FEWEST_INCREMENTS = (
    30  # below it, Student's quantiles are over 4% above the normal ones that the errors assume
)
FEW_FOR_NO_DRIFT, FEW_PATHS = 2000, 20  # with less, a drift of zero is no finding; calibrated
UNSEEN_DRIFT = (
    0.01  # the chance below which the dropped terms together speak against that; as in the selection
)

# Walls. From 0.6 of a step's size away, a reflection raises the mean residual by a third or more.
NEAR_WALL, BOUNCE, BOUNCE_ERRORS = 0.6, 0.15, 3.7  # half of that, and a chance of 1e-4 for each edge
FEWEST_AT_WALL = 12  # calibrated
ENDED_SHARE, ENDED_RATIO = 0.1, 2.5  # of paths that end near an edge, and over that of all points; calibrated

# Data that are not what the model takes them for.
FEWEST_STEPS = 20
MOVING = (
    0.33  # with fewer steps that change a rounded value, its errors are correlated enough to bias Σ by 5%
)
OFF_SCALE, UNEXPLAINED = (
    0.2,
    0.5,
)  # for a state without noise, the factor and the share that its drift may miss

# Stray points, in robust standard deviations.
FAR = 4.5  # chance exceeds it once in 150,000 points, so hardly ever in the sample that is checked
STRAY_SHARE, STRAYS_AMONG_FAR = (
    0.02,
    0.15,
)  # of the squares, from which Σ is biased; and of the far points; calibrated
LEAST_STRAY, SUSPECT = (
    3.5,
    6.0,
)  # what can be told from a step at all, and what is suspect without its way back
FALSE_STRAYS = 0.1  # the share of false alarms allowed, which its reciprocal of points are needed to show
USUAL_WINDOW = 2.9  # a window is left out of the autoregression beyond this, as one in 270 sound ones is
WEAK_WEIGHT = (
    0.3  # with smaller weights, a stray among the regressors may hide in a small residual; calibrated
)

# The choice of a class by `auto`.
CLASS_MARGIN = 2.0  # of log-likelihood net of BIC's price, which is odds of 7 to 1


# An input is switched if it stands still in this share of the steps, which a measured one seldom does, and if its mean
# change in the others is this share of its spread. Independent levels give 1.1, and a rounded curve of n levels 3.5/n.
PLATEAUS, LEAP, ROWS_OF_AN_INPUT = 1 / 3, 0.5, 100_000


# Unknown starts bias a filter by about √(paths / points in each) / 3 standard errors, as measured on an OU process with
# errors. That is half of one from this ratio.
SHORT_PATHS = 2.25


# A parabola rises by 2 at two standard errors. Four times that is a ridge, on which they are out by a factor of two.
# Products and ratios of parameters bend it by the square of their relative error, so only loose ones are tried.
# A quarter of it is a plateau, on which they are out by as much the other way.
RIDGE, PLATEAU, LOOSE = 8.0, 0.5, 0.1


# Half of χ² with one degree of freedom at 95%: a loss that is higher by less is not rejected.
INSIGNIFICANT = 1.92

# A path's first point is taken as given. That matters if its other points leave this share of an effect's variance.
UNRESOLVED = 0.1
# With fewer paths, the relative error of a spread, 1/√(2(paths − 1)), is over a quarter.
FEW_INDIVIDUALS = 9


# A hidden start is estimated if freeing it would widen an error by this factor, which lowers a 95% interval's coverage
# to 90%. For that test it may be off by so many of the spreads that the filter gives it.
START_MATTERS, START_DOUBT = 1.2, 5.0


# Switches in a step. A step with one is half of each regime, so from here a tenth of the time goes to the wrong one.
FAST_SWITCHES = 0.2


# Resimulations behave if at most this share of them blow up or go below zero, and if their spread and their steps are
# within these factors of the data's, which is about what the eye can tell in two plots side by side.
LOST_RUNS, SPREAD_FACTOR, STEP_FACTOR = 0.05, 1.5, 1.25
# A gap must also exceed so many of the runs' own standard deviations. Twenty runs of a true model do so once in 400.
RUN_ERRORS = 3.5
