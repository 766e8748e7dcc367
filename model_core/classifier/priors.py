"""The priors of the `guarded` method. They are the same for every cohort.

Unless stated otherwise, a weight is in log-odds per standard deviation of its predictor.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float


@dataclass(frozen=True)
class PriorScales:
    """The prior scales of the weights that do not belong to the anchor score.

    A "strong" weight is one from the wide component of a spike-and-slab prior.
    """

    covariates: float
    latent: float  # the principal axes of m, together
    codes: float  # all codes, together
    strong_axis: float  # the first axis is strong with these odds, and axis k with 1 / k² of them
    strong_codes: float  # how many codes are expected to be strong
    strong_size: float  # the weight of a strong axis or code
    anchor_association: float  # extra prior weight for a code associated with the anchors


@dataclass(frozen=True)
class Priors:
    # With no labels, the prevalence is assumed to equal the share of patients with an anchor, up to
    # this limit.
    max_assumed_prevalence: float = 0.7
    listed_share: float = 0.5  # the share of all cases that a list of known cases contains
    anchored_share: float = 0.75  # the share of all cases that have an anchor
    min_jump: float = 1.5  # in log-odds, between patients with and without an anchor

    # With no labels these means are the model's weights. With labels they are the prior means.
    anchor_count: Normal = Normal(0.85, 0.65)  # for one unit of the anchors' transformed counts
    each_anchor: Normal = Normal(0.0, 0.4)  # the same for each anchor
    graded_anchor: Normal = Normal(0.7, 0.4)  # for one unit of a transformed lab value
    proxy: Normal = Normal(0.7, 0.27)  # the other codes' prediction of who has an anchor
    proxy_if_anchored: Normal = Normal(-0.58, 0.25)  # added to that for a patient who has one
    covariate_part: Normal = Normal(0.37, 0.25)  # the covariates' prediction of the same
    known_cases: float = 0.9  # the codes' prediction of who is on a long list of cases
    # The mean log-odds of patients without and with an anchor, relative to the no-label model.
    without_anchor: Normal = Normal(0.8, 1.5)
    with_anchor: Normal = Normal(-0.3, 1.8)

    ridge: float = 4.0  # the ridge penalty of those predictions, in variances of a typical code
    # The separation, in standard deviations, between held-out patients with and without an anchor.
    # The proxy has no weight below the first value, and full weight above the second.
    proxy_separation: tuple[float, float] = (0.45, 1.3)
    usual_separation: Normal = Normal(1.5, 0.6)

    # The labels choose between trusting the anchors and treating them as ordinary codes.
    trusting: PriorScales = PriorScales(
        covariates=0.18,
        latent=0.45,
        codes=0.72,
        strong_axis=0.03,
        strong_codes=0.5,
        strong_size=0.6,
        anchor_association=3.0,
    )
    distrusting: PriorScales = PriorScales(
        covariates=0.5,
        latent=1.0,
        codes=1.2,
        strong_axis=0.3,
        strong_codes=2.5,
        strong_size=1.0,
        anchor_association=0.0,
    )
    # Priors for the jump at the first anchor code, and for the slope on the rest of the anchor
    # score, under three hypotheses about the labels.
    if_related: tuple[Normal, Normal] = (Normal(2.5, 1.3), Normal(1.0, 0.4))
    if_unrelated: tuple[Normal, Normal] = (Normal(0.0, 0.3), Normal(0.5, 0.7))
    # 0 means a case
    if_reversed: tuple[Normal, Normal] = (Normal(-2.5, 1.3), Normal(-1.0, 0.4))
    odds_of_trust: float = 2.0  # prior odds of related against unrelated anchors
    odds_of_reversal: float = 0.05  # prior odds of reversed against unrelated anchors
    intercept: float = 3.0  # the standard deviation of a single intercept
    # When calibrating the intercepts, a chart is weighted by its sampling weight to this power. At
    # 0, γ is too high if likely cases were oversampled. At 1, one chart with a large weight can
    # dominate.
    weight_power: float = 0.7

    # For a graded phenotype. The distance between two cut points is also known to be positive.
    cut_distance: Normal = Normal(1.0, 2.0)
    charts_per_level: float = 0.5  # added to the number of charts at each level above the lowest


PRIORS = Priors()
