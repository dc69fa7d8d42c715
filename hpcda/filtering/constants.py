"""Every number that the Kalman update and its smoother choose, and why."""

# The covariance
SAMPLES = 256  # members times turns. The cost goes as its square, and 512 gain under 1 % a cycle
FLOW_DEPENDENCE = 0.2  # the part of a covariance's square that only today's weather has
FOLDS = 4  # a member's gain comes from the other folds, which then have 3/4 of the samples
WEATHER_SCATTER = 1.5  # of a log variance along a latitude, which passes, and sets no local size

# The model's own noise over a cycle
PARTICLES_PER_PROBE = 8  # so that probes add little to the sampling
PROBE_TURNS = 16  # with which two probes give a variance to within a quarter
NOISE_CYCLES = 8  # over which its map is averaged: four days

# The error that the model lacks
CHANGES = 8  # that are kept: two for each fold
CHANGE_BYTES = 2**29  # the most that they take, since every rank holds them
RENEWAL_CYCLES = 4  # between new changes, so that a member's error lasts for weeks, as a bias does
ERROR_RATE = 0.3  # of the step that the departures call for: a lasting error builds up later
USUAL_STEP = 0.2  # of the amplitude's square in a cycle: vaguer evidence counts for less
MAX_ERROR = 1.0  # of a cycle's change: a model that errs by more is worse than persistence

# The damping of small scales
SMALL_SCALE = 1 / 30  # of the extent, 420 km: the width of the Gaussian that parts them off
NEIGHBOURS = 9  # whose mean is taken from a departure, as in a 3 × 3 block
DAMPING_CYCLES = 12  # over which the slope is averaged, since one cycle's is mostly noise
USUAL_SLOPE = 0.3  # vaguer evidence counts for less
SLOPE_DOUBT = 1.8  # standard errors over √n: a few observations must not damp an exact model
UNSEEN = 2.5  # the damping over the slope: observed places, the best analysed, show the least

# The cut of increments that widen the ensemble
HARM_CYCLES = 24  # over which that is judged: a runaway takes about twice as many
HARM_DOUBT = 2  # standard errors, so that a few observations do not lose their increments by chance

# Localisation, with lengths over the grid's extent
RADIUS, UNPOOLED_RADIUS = 0.35, 0.2  # 4,460 and 2,500 km on the globe
RADIUS_SPACINGS = 1.5  # times √N, so that the radius grows with the ensemble
ROWS_IN_REACH = 2048  # where there are more observations, the samples cannot fit them all
MIN_RADIUS, MIN_SPACINGS = 0.1, 4  # below which a dense network does not shrink it
CENTRES_PER_RADIUS = 3  # weights vary little over that distance
NEAREST_CENTRES = 8  # that a node blends: with 4, the increments set off more gravity waves

# With the ensemble's covariance alone
RELAXATION = 0.5  # Zhang, Snyder and Sun's (2004)
INFLATION_POWER, MAX_INFLATION = 0.25, 1.3  # half the missing spread, in the logarithm

# The smoother. A small ensemble's covariances across time are half noise
HALF_TRUSTED = 16  # members, with which half of the next cycle's increment is taken
FADING = 0.5  # of the distrust, which each further cycle of lag adds

# Sizes of the pieces of work, which change no result
BLOCK_ROWS = 128  # neighbouring observations in one product
SOLVE_BLOCKS = 8  # whose products take as long as a centre's solves
BATCH_VALUES = 2**20  # in the arrays of a batch of centres or nodes: a core's cache
