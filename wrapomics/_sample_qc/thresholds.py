"""Every threshold of the check of labels.

They are empirical. `python -m benchmarks verdicts` measures their sensitivity and their false alarms, and says which of
its studies they were chosen on. A *score* places a sample between its own group, at 0, and another, at 1. The
*separation* of two groups is the distance between their mean scores, in standard deviations.
"""

from __future__ import annotations

from typing import NamedTuple


class Limits(NamedTuple):
    """What a finding must exceed."""

    separation: float  # of two large groups, once the labels are corrected
    small_study: float  # this / (samples − 2) is added to it, as some labelling of few samples fits by chance
    position: float  # of a mislabelled sample, from the centre of its given group at 0 to that of the other at 1
    z: float  # its distance from its given group, in that group's standard deviations
    gap: float  # from the nearest sample that stays in that group, which may else just trail off towards the other
    gain: float  # among many small groups: the fall of the residual sum of squares, in units of one sample's share
    share: float  # of another group in a mixture


BORDERLINE = Limits(separation=2.4, small_study=12, position=0.6, z=2.0, gap=0.2, gain=2.2, share=0.12)
CLEAR = Limits(separation=2.8, small_study=14, position=0.75, z=4.5, gap=0.3, gain=4.0, share=0.18)

# Markers.
MARKER_COUNTS = (200, 50, 20, 7)  # of which the first is at most a tenth of the variables; sex has the last alone
MANY_MARKERS = 50  # the sex chromosomes, or one locus, cannot move the median of so many
MAX_CHANCE = 1e-3  # that the few markers of an unrelated trait agree so well with the labels
MAX_GAPS = 0.5  # the share of a marker's values that may be missing, unless gaps count as low values
DETECTION_LIMIT = 0.02  # this quantile of a sample's values stands for those that it lacks
MODERATION, JOINT_MODERATION = 0.75, 0.9  # this quantile of the variances is added to each, as some are small by chance
JOINT_MARKERS = 100  # for many small groups, and at most a quarter of the variables

# Two groups.
MAX_EXTRA_DF = 2  # each further group adds one to samples − 2, as it must fit too, up to so many
TWO_PAIRS_DF = 5  # in place of samples − 2 for two groups of two, which have only two other labellings
OWN_GROUP = 0.4  # if all scores are lower, no other labelling is tried
MIDDLE = 0.5
MIN_SPREAD = 0.1  # is added in quadrature to the standard deviation of scores, which few samples can underestimate
MIN_ADJUSTED_SEPARATION = 2.0  # that must remain when the covariates are allowed for
MAX_OTHER_Z = 3.0  # from the other group, for a sample without a partner in a swap
SMALL_PAIR = 12  # samples in both groups; up to here, one wrong label can spoil the scores of all the others
SUSPECTS = 3  # the samples of each small group that are tried in the other
SAMPLES_PER_SWAP = 8  # two labels may be wrong for every so many samples, and in any study
SWAP_FAVOUR = 1.25  # in small groups a covariate can make a single move fit as well as the swap, which keeps the sizes
AS_GOOD = 0.97  # a relabelling with this share of the best one's separation, or gain, fits as well

# All the groups of a column.
MIN_DISTINCT_PAIRS = 0.5  # the share of them; where fewer can be told apart, some relabellings fit by chance
MANY_GROUPS, SMALL_GROUP = 4, 6  # so many groups, of at most this median size, are also checked all at once
MIN_JOINT_SAMPLES = 12  # fewer have so few labellings that one fits by chance
MIN_POWER, CHECKED_POWER = (
    0.5,
    0.8,
)  # the share of planted swaps to find: to report wrong labels, and to count as checked

# Other columns.
MIN_F = 2.5  # a column's mean square over that of the residuals, summed over the variables, to be allowed for unasked
NEARLY_NESTED = 0.04  # the share of the samples by which a covariate may miss being nested with the groups
MIN_DF = 4  # that covariates must leave
MAX_EXPLAINING_LEVELS = 6  # more levels, such as donors, do not fall into two clusters by their own effects

# Mixtures.
MIXTURE_MARKERS, MIN_MIXTURE_MARKERS = 150, 15
MIN_EFFECT_SIZE = 3.0  # of a marker, in standard deviations within groups
MIN_LOG2_CHANGE = 1.5  # with a smaller one, contamination is lost in the sample's own variation
MAX_SHARE = 0.75  # with more, the sample is mislabelled
MIN_SHARE_Z = 4.5  # in robust standard deviations of the shares in the sample's own group
