"""The features that a problem may have. An engine lists those that it knows, and refuses every other."""

import enum


class Feature(enum.Flag):
    """A new feature is refused by each engine until that engine names it."""

    DIFFUSION = enum.auto()
    CLAIMS = enum.auto()
    GAINS = enum.auto()
    DENSITY = enum.auto()
    ATOMS = enum.auto()
    MIXED_SIZES = enum.auto()
    ANNUAL_TERMS = enum.auto()
    NOISE = enum.auto()
    VARYING_PREMIUM = enum.auto()

    LOWER_BOUND = enum.auto()
    UPPER_BOUND = enum.auto()
    OMEGA = enum.auto()
    INTENSITY = enum.auto()
    RUNNING_MAXIMUM = enum.auto()

    DISCOUNT = enum.auto()
    WEIGHT = enum.auto()
    PENALTY = enum.auto()
    COST = enum.auto()
    COST_PER_JUMP = enum.auto()
    POINT = enum.auto()
    BARRIER = enum.auto()
    HORIZON = enum.auto()

    def when(self, condition: bool) -> "Feature":
        return self if condition else Feature(0)

    def in_words(self) -> list[str]:
        return [_WORDS[feature] for feature in self]


_WORDS = {
    Feature.DIFFUSION: "a diffusion",
    Feature.CLAIMS: "claims",
    Feature.GAINS: "gains",
    Feature.DENSITY: "sizes with a density",
    Feature.ATOMS: "Empirical sizes",
    Feature.MIXED_SIZES: "sizes with both a density and atoms",
    Feature.ANNUAL_TERMS: "a treaty with annual terms",
    Feature.NOISE: "a volatility beside jumps",
    Feature.VARYING_PREMIUM: "a premium that depends on the surplus",
    Feature.LOWER_BOUND: "a lower bound",
    Feature.UPPER_BOUND: "an upper bound",
    Feature.OMEGA: "a rate of bankruptcy",
    Feature.INTENSITY: "any intensity of killing",
    Feature.RUNNING_MAXIMUM: "a stop that follows the maximum",
    Feature.DISCOUNT: "a discount",
    Feature.WEIGHT: "an area",
    Feature.PENALTY: "a penalty",
    Feature.COST: "a running cost",
    Feature.COST_PER_JUMP: "a cost for each jump",
    Feature.POINT: "the density at the stop",
    Feature.BARRIER: "a dividend barrier",
    Feature.HORIZON: "a horizon",
}

JUMPS = Feature.CLAIMS | Feature.GAINS | Feature.NOISE | Feature.VARYING_PREMIUM
LOCAL_STOPS = Feature.LOWER_BOUND | Feature.UPPER_BOUND | Feature.OMEGA | Feature.INTENSITY
PAYMENTS = Feature.DISCOUNT | Feature.PENALTY | Feature.COST | Feature.COST_PER_JUMP | Feature.BARRIER
