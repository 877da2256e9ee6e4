"""The constants of the clutter filter and the fit that no theory gives.

They steer the search, and none is a factor in a result. Each was chosen on the simulated cases of
`rtproc accuracy clutter likelihood`, which shows what a change does.
"""

# Screening: which gates are fitted with clutter in the model.
POWER_CONTRAST = 4.0  # power at zero velocity over that beside it
POLARIMETRIC_CONTRAST = 9.0  # the same for the 2 by 2 covariances, as the trace of their ratio
SURE_CONTRAST = 10.0  # times POWER_CONTRAST: no wide spectrum gives that by chance
RIDGE_OF_POWER, RIDGE_OF_NOISE = 0.002, 0.5  # keep the 2 by 2 covariance invertible
DETECTION_SIGMAS = 2.5  # of the noise power, for a gate to hold anything
PLAINLY_WIDE = 2.8  # weather, in units of the widest clutter
USUAL_EXCESS = 1.5  # of power in the first modes, over what such weather gives on average

# Clutter is certain, with no rival fit, under weather that lies this far from zero in units of the
# widest clutter, is narrower than this in cycles a sample, and has this log-likelihood ratio.
FAR_EXTENT, MAX_SURE_WIDTH, SURE_LOG_RATIO = 7.0, 0.17, 60.0

# The order of the filter.
MIN_ORDER = 2
CLUTTER_LEFT_IN = 0.15  # a mode stays if its clutter is below this share of its weather and noise
OUTLIER_SIGMAS = 7.0  # a mode that is this much too strong holds clutter that is not Gaussian
SPARE_MODES, CLEAR_WIDTHS = 2, 2.5  # more modes do no harm to weather so many widths from the notch
BESIDE_WIDTHS = 1.0  # and from there on, fewer modes do not move its fit
TRACE_SHARE = 1e-5  # of the power: if the filter leaves less, it is applied twice
USUAL_PROFILE = 5  # which of the eight clutter widths the search starts with

# The fit. The model's noise is at least DYNAMIC_RANGE times its signal, since real spectra are not
# Gaussian further down.
DYNAMIC_RANGE = 3e-4
NEGLIGIBLE_SNR = 0.05  # of a component
MAX_STEPS = 6
USUAL_WIDTH = 4.5  # of weather under clutter, in units of the widest clutter
PRIOR_SPREAD = 0.6  # of the logarithm of that width
# The Newton decrement, a step's squared length in standard errors, below which it is the last. One
# step from that near is as good as many, but likelihoods that are compared must be more exact.
ROUGH_DECREMENT, FINE_DECREMENT = 10.0, 3.0
NARROW_INDEX, MIN_START_INDEX = 17.0, 3.0  # on the grid: 1.7 and 0.1 cycles in a segment
MIN_LINE_SHARE = 0.7
SEEN_DECAY_SIGMAS = 8.0  # of noise: pulse pair measures a loss of correlation that is larger
WEAK_NOISE_SHARE = 0.15  # of a gate's power: the likelihood is then flat, and needs more steps
FLOOR_SIGMAS = 3.0  # by which a white floor must exceed the stated noise to replace it
POWER_RIDGE, WIDTH_RIDGE, DOPPLER_RIDGE = 0.1, 0.005, 0.5  # keep a step finite
MAX_POWER_STEP, MAX_WIDTH_STEP, MAX_DOPPLER_STEP = 1.0, 4.0, 0.7  # nepers, grid steps, widths
MIN_COHERENCE = 0.15  # that a first guess believes

# Rival starts. Handicaps and the last two limits are logarithms of likelihood.
UNKNOWN_NOISE = 1e-9  # of the gate's power: any less is as good as unknown
PHASE_NOISE = 5e-3  # a white floor this far below the clutter (4° RMS) may be the clutter's own
FLOOR_LIKE_WIDTH = 0.12  # cycles in two samples: a wider first guess may be a white floor
UNLIKE_POLARIMETRY = 0.3  # squared distance between Stokes vectors
NOISE_HANDICAP, LIKE_CLUTTER_HANDICAP = 2.0, -4.0
ONE_CHANNEL_HANDICAP, IN_TURNS_HANDICAP = 10.0, 15.0
DOUBTFUL, HOPELESS = 3.0, 40.0

# Infill of the notch.
MIN_KEPT = 0.02  # weather that leaves less than this outside the notch cannot be told from clutter
MIN_MEASURED = 0.3  # of the power that the fit expects outside the notch
MAX_INFILL_VARIANCE = 0.3  # of the logarithm of the power
PULSE_PAIR_EXPONENT = 8  # pulse pair's velocity counts with the share kept, to this power
MAX_COHERENCE_CHANGE = 0.2
WHITE_SIGMAS, MAX_WHITE_COHERENCE = 2.5, 0.45
