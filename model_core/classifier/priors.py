"""What the method assumes before it reads a label. It is the same for every cohort.

Weights are in log-odds for each standard deviation of a predictor, unless stated.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float


@dataclass(frozen=True)
class Scales:
    """The prior standard deviations of the weights that any task has."""

    covariates: float
    latent: float  # the principal axes of m, together
    codes: float  # all codes, together
    strong_axis: float  # the first axis is strong with these odds, and axis k with 1 / k² of them
    strong_codes: float  # how many codes are expected to be strong
    strong_size: float  # the weight of a strong axis or code
    lean: float  # how much more is expected of a code that goes with the anchors


@dataclass(frozen=True)
class Priors:
    # With no labels, as many patients are taken to be cases as have an anchor, up to this share.
    highest_level: float = 0.7
    listed_share: float = 0.5  # of all cases, for a list of known ones
    anchored_share: float = 0.75  # of all cases
    least_jump: float = 1.5  # in log-odds, between patients with and without an anchor

    # The means make the model with no labels. With labels they are the centre of the prior.
    anchor_count: Normal = Normal(0.85, 0.65)  # for one unit of the anchors' transformed counts
    each_anchor: Normal = Normal(0.0, 0.4)  # the same for each anchor
    proxy: Normal = Normal(0.7, 0.27)  # the other codes' prediction of who has an anchor
    proxy_if_anchored: Normal = Normal(-0.58, 0.25)  # added to that for a patient who has one
    covariate_part: Normal = Normal(0.37, 0.25)  # the covariates' prediction of the same
    known_cases: float = 0.9  # the codes' prediction of who is on a long list of cases
    # The mean log-odds of patients without an anchor, and with one, less that with no labels.
    without_anchor: Normal = Normal(0.8, 1.5)
    with_anchor: Normal = Normal(-0.3, 1.8)

    ridge: float = 4.0  # the penalty of those predictions, in variances of a typical code
    # The proxy has no weight if it separates held-out patients with and without an anchor by the
    # first number of standard deviations or less, and its full weight from the second up.
    proxy_separation: tuple[float, float] = (0.45, 1.3)
    usual_separation: Normal = Normal(1.5, 0.6)

    # The labels choose between trusting the anchors and treating them as ordinary codes.
    trusting: Scales = Scales(
        covariates=0.18,
        latent=0.45,
        codes=0.72,
        strong_axis=0.03,
        strong_codes=0.5,
        strong_size=0.6,
        lean=3.0,
    )
    open_minded: Scales = Scales(
        covariates=0.5,
        latent=1.0,
        codes=1.2,
        strong_axis=0.3,
        strong_codes=2.5,
        strong_size=1.0,
        lean=0.0,
    )
    # The jump at the first anchor, and the slope on the rest of the log-odds with no labels.
    if_related: tuple[Normal, Normal] = (Normal(2.5, 1.3), Normal(1.0, 0.4))
    if_unrelated: tuple[Normal, Normal] = (Normal(0.0, 0.3), Normal(0.5, 0.7))
    if_reversed: tuple[Normal, Normal] = (Normal(-2.5, 1.3), Normal(-1.0, 0.4))  # 0 marks a case
    odds_of_trust: float = 2.0  # against unrelated anchors
    odds_of_reversal: float = 0.05  # the same
    intercept: float = 3.0
    # In setting the level, a chart counts for its sampling weight to this power. At 0 the level is
    # too high where likely cases were drawn more often; at 1 a single heavy chart sways it.
    weight_power: float = 0.7


PRIORS = Priors()
