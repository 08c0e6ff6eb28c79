"""Drawdowns of a stock index, against those of Brownian motion fitted to its logarithm.

Usage: python experiments/sp500_drawdowns.py LEVELS.csv

The file has a row for each trading day, with the columns `date` and `close`. The published figures use the S&P 500
from 1950 to 2015, as given in the R package gt.

After each drawdown the peak starts afresh, so that under the model the waits are independent and alike. Two kinds
of simulated history show how far each figure varies by chance. Brownian ones test the model. Those with the real
days in a shuffled order keep the fat tails and lose the clustering, and so tell which of the two is to blame.
"""

import sys

import jax
import numpy as np
import pandas as pd
from scipy.special import zeta
from scipy.stats import kurtosis, norm

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
FALLS = np.array([0.05, 0.1, 0.2, 0.3])
SIZES = -np.log1p(-FALLS)
QUANTILES = np.array([0.1, 0.5, 0.9])
HISTORIES, RANGE = 1000, (0.025, 0.975)
# A path that is seen once a day goes past its highest or lowest close by about this many daily deviations.
OVERSHOOT = -zeta(0.5) / np.sqrt(2 * np.pi)
FAR = 4
DAILY_FIGURES = [
    "excess kurtosis",
    f"days beyond {FAR} deviations",
    "worst day, in deviations",
    "correlation of |move| with the next",
    "wildest year over calmest, in volatility",
]
DRAWDOWN_FIGURES = [
    "how many",
    "mean wait, in years",
    *(f"{quantile:.0%} of waits are under" for quantile in QUANTILES),
    "share of years with one",
    "share of days so far below the record",
]


def read_closes(path):
    frame = pd.read_csv(path, usecols=["date", "close"], parse_dates=["date"])
    closes = frame.set_index("date")["close"].sort_index()
    if not (closes > 0).all() or closes.index.hasnans or not closes.index.is_unique:
        sys.exit("each row needs a date of its own and a positive close")
    if closes.index[-1].year - closes.index[0].year < 3:
        sys.exit("the closes must span several years")
    return closes


def fit_brownian(levels, day):
    """One long series is a panel of one firm. Ruin is put out of reach, since an index does not fail."""
    zeros = np.zeros(len(levels))
    panel = oj.Panel(zeros, day * np.arange(len(levels)), levels, zeros, period=day)
    return oj.fit(oj.Brownian(0.0, 0.2), oj.Ruin(levels.min() - 10), panel)


def predicted(process, years, overshoot):
    """The model's drawdown figures, by size. Closes miss an overshoot at the peak, and another at the trough."""
    stop = oj.Drawdown(SIZES + 2 * overshoot)
    wait = oj.time_to(process, stop, 0.0)
    mean, variance = wait.mean(), wait.variance()
    # The renewal theorem, with its second term, which allows for the wait that is unfinished at the end.
    count = years / mean + (variance / mean**2 - 1) / 2
    # Read backwards in time, being far below the record is ruin. Today's close is seen, so only the peak is missed.
    ages = years * (np.arange(200) + 0.5) / 200
    far_below = oj.probability(process, oj.Ruin(), SIZES + overshoot, horizon=ages[:, None]).mean(axis=0)
    return np.vstack([count, mean, wait.quantile(QUANTILES[:, None]), wait.cdf(1.0), far_below]).T


def depth(moves):
    """How far each close is below the highest so far, the opening level included."""
    levels = moves.cumsum(axis=-1)
    return np.maximum.accumulate(np.maximum(levels, 0), axis=-1) - levels


def whole_years(moves, day):
    length = round(1 / day)
    return moves[: len(moves) // length * length].reshape(-1, length)


def drawdown_days(histories):
    """Whether a drawdown is completed, by history, size and day."""
    below, completed = np.zeros((len(histories), len(SIZES))), []
    for moves in histories.T:
        below = np.maximum(below - moves[:, None], 0)
        completed.append(below >= SIZES)
        below[completed[-1]] = 0
    return np.stack(completed, axis=-1)


def daily_figures(moves, day):
    deviations = (moves - moves.mean()) / moves.std()
    magnitudes, volatilities = np.abs(deviations), whole_years(moves, day).std(axis=1)
    return [
        kurtosis(deviations),
        (magnitudes > FAR).sum(),
        deviations.min(),
        np.corrcoef(magnitudes[:-1], magnitudes[1:])[0, 1],
        volatilities.max() / volatilities.min(),
    ]


def drawdown_figures(moves, completed, day):
    depths, deepest_by_year = depth(moves), depth(whole_years(moves, day)).max(axis=1)
    for size, days in zip(SIZES, completed):
        waits = day * np.diff(np.flatnonzero(days), prepend=-1)
        lengths = (
            [waits.mean(), *np.quantile(waits, QUANTILES)] if len(waits) else [np.nan] * (1 + len(QUANTILES))
        )
        yield from [len(waits), *lengths, np.mean(deepest_by_year >= size), np.mean(depths >= size)]


def measured(histories, day):
    """Every figure, in a row for each history of daily moves."""
    return np.array(
        [
            [*daily_figures(moves, day), *drawdown_figures(moves, completed, day)]
            for moves, completed in zip(histories, drawdown_days(histories))
        ]
    )


def brownian_histories(moves, generator):
    """With exactly the mean and variance of the real moves, which allows for the model's being fitted to them."""
    noise = generator.standard_normal((HISTORIES, len(moves)))
    noise -= noise.mean(axis=1, keepdims=True)
    return moves.mean() + moves.std() * noise / noise.std(axis=1, keepdims=True)


def shuffled_histories(moves, generator):
    return generator.permuted(np.tile(moves, (HISTORIES, 1)), axis=1)


def comparison(moves, process, day):
    """A row for each figure: what happened, what the model says, and the range of each kind of history."""
    rows = [("Daily moves", name) for name in DAILY_FIGURES]
    rows += [(f"Falls of {fall:.0%}", name) for fall in FALLS for name in DRAWDOWN_FIGURES]
    table = pd.DataFrame({"observed": measured(moves[None], day)[0]}, pd.MultiIndex.from_tuples(rows))
    for name, overshoot in {"continuous": 0.0, "daily": OVERSHOOT * process.volatility * day**0.5}.items():
        figures = predicted(process, len(moves) * day, overshoot)
        table[name] = np.append(np.full(len(DAILY_FIGURES), np.nan), figures)
    generator = np.random.default_rng(0)
    for name, simulate in {"brownian": brownian_histories, "shuffled": shuffled_histories}.items():
        figures = measured(simulate(moves, generator), day)
        low, high = np.nanquantile(figures, RANGE, axis=0)
        table[f"{name}_mean"], table[f"{name}_low"], table[f"{name}_high"] = (
            np.nanmean(figures, axis=0),
            low,
            high,
        )
        # Shuffling changes some figures by rounding alone.
        slack = 1e-9 * table.observed.abs()
        table[f"{name}_misses"] = (table.observed < low - slack) | (table.observed > high + slack)
    return table


def number(value):
    return "-" if np.isnan(value) else f"{value:.3g}"


def span(low, high, misses):
    return f"{number(low)} to {number(high)}{' *' if misses else '  '}"


def print_table(table):
    line = "{:42}{:>9}{:>12}{:>9}{:>10}{:>22}{:>22}"
    print(
        f"Ranges hold {RANGE[1] - RANGE[0]:.0%} of {HISTORIES:,} simulated histories. A star marks a miss.\n"
    )
    print(f"{'':51}{'model, watched':>21}{'Brownian histories':>30}{'shuffled days':>22}")
    print(line.format("", "observed", "always", "daily", "mean", "range  ", "range  "))
    for heading, rows in table.groupby(level=0, sort=False):
        print(heading)
        for row in rows.itertuples():
            print(
                line.format(
                    f"  {row.Index[1]}",
                    *map(number, (row.observed, row.continuous, row.daily, row.brownian_mean)),
                    span(row.brownian_low, row.brownian_high, row.brownian_misses),
                    span(row.shuffled_low, row.shuffled_high, row.shuffled_misses),
                )
            )


def print_misfits(table):
    misses = table[table.brownian_misses]
    print(f"\nThe model fits badly in {len(misses)} of these {len(table)} figures.")
    for cause, rows in {
        "Shuffled days give these too, so the shape of the daily moves, with its fat tails, is enough": (
            misses[~misses.shuffled_misses]
        ),
        "Shuffled days miss these too, so the order of the days matters, as when volatility clusters": (
            misses[misses.shuffled_misses]
        ),
    }.items():
        if len(rows):
            print(f"{cause}:")
        for (heading, name), row in rows.iterrows():
            print(f"  {heading}, {name}: {number(row.observed)}, against {number(row.brownian_mean)}")


def main(path):
    closes = read_closes(path)
    levels = np.log(closes.to_numpy())
    moves = np.diff(levels)
    # Time runs on trading days alone, each of the same length in years.
    day = (closes.index[-1] - closes.index[0]).days / 365.25 / len(moves)
    result = fit_brownian(levels, day)
    print(f"{len(closes):,} closes, {closes.index[0]:%Y-%m-%d} to {closes.index[-1]:%Y-%m-%d}\n\n{result}\n")
    table = comparison(moves, result.process, day)
    print_table(table)
    print_misfits(table)
    worst = moves.argmin()
    odds = norm.logcdf(moves[worst], moves.mean(), moves.std()) / np.log(10)
    print(
        f"On {closes.index[worst + 1]:%Y-%m-%d} the index lost {-np.expm1(moves[worst]):.1%}. "
        f"The model gives such a day a chance of about 1e{odds:.0f}."
    )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
