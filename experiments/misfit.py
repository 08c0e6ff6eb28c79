"""Counts beside those that a fitted model expects, for the studies of real data."""

from scipy.stats import poisson

UNLIKELY = 0.01


def print_counts(heading, labels, observed, expected):
    """A line for each group, which says so if a Poisson count would seldom be that far out."""
    print(f"\n{heading:44}{'observed':>10}{'expected':>10}")
    for label, count, mean in zip(labels, observed, expected, strict=True):
        chance = 2 * min(poisson.cdf(count, mean), poisson.sf(count - 1, mean))
        verdict = f"  fits badly: the model expects too {'few' if count > mean else 'many'}"
        shown = f"{mean:.1f}" if mean >= 1 else f"{mean:.1g}"
        print(f"  {label:42}{count:10.0f}{shown:>10}{verdict if chance < UNLIKELY else ''}")
