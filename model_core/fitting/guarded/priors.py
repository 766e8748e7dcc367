"""Everything that the method believes before it reads a label. It is the same for every cohort.

Weights are in log-odds for each standard deviation of a predictor.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float


@dataclass(frozen=True)
class Scales:
    """The standard deviations of the regression's weights. Zero leaves a term out."""

    score: Normal  # the anchor score
    proxy: float  # its part from the other codes, once more
    each_anchor: float
    covariates: float
    latent: float  # the principal axes of m, together
    codes: float  # all codes, together
    strong_axis: float  # the first axis is strong with these odds, and axis k with 1 / k² of them
    strong_codes: float  # how many codes are expected to be strong
    strong_size: float  # the weight of a strong axis or code
    lean: float  # how much more is expected of a code that goes with the anchors


@dataclass(frozen=True)
class Priors:
    # The anchor score, from parts that are standardised.
    anchors: float = 1.2
    proxy: float = 0.55  # the other codes' prediction of the anchors
    covariates: float = 0.17
    known_cases: float = 0.9  # the codes' prediction of who is on a long list of cases
    ridge: float = 4.0  # the penalty of those predictions, in variances of a typical code
    # A rare anchor is many standard deviations from none, but is no surer for that.
    least_sd: float = 0.25

    # With no labels, as many patients are taken to be cases as have an anchor, up to this share.
    highest_level: float = 0.7
    listed_share: float = 0.5  # of all cases, for a list of known ones

    # The labels choose between these two, by the slope that they give the anchor score.
    trusting: Scales = Scales(
        score=Normal(1.25, 0.45),
        proxy=0.2,
        each_anchor=0.15,
        covariates=0.3,
        latent=0.45,
        codes=0.72,
        strong_axis=0.09,
        strong_codes=1.0,
        strong_size=0.6,
        lean=3.0,
    )
    open_minded: Scales = Scales(
        score=Normal(0.0, 0.0),
        proxy=0.0,
        each_anchor=0.0,
        covariates=0.5,
        latent=1.0,
        codes=1.2,
        strong_axis=0.3,
        strong_codes=2.0,
        strong_size=1.0,
        lean=0.0,
    )
    unrelated_slope: Normal = Normal(0.0, 0.2)
    odds_of_trust: float = 4.0
    intercept: float = 3.0
    # In setting the level, a chart counts for its sampling weight to this power. At 0 the level is
    # too high where likely cases were drawn more often; at 1 a single heavy chart sways it.
    weight_power: float = 0.7


PRIORS = Priors()
