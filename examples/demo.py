"""Fit stochastic volatility to five years of the euro's dollar rate, and write a report."""

from pathlib import Path

import zoo


def main() -> None:
    rates = zoo.datasets.exchange_rates()
    returns = zoo.log_returns(rates["USD"]["2020":], percent=True).rename("EUR/USD daily return, %")
    model = zoo.models.StochasticVolatility()

    print(f"Fitting {type(model).__name__} to {len(returns):,} daily returns. The first run also compiles.", flush=True)
    fit = zoo.fit(model, returns, seed=1, progress=True)

    print("Smoothing, checking the forecasts and drawing the report.", flush=True)
    path = Path("output/report.html")
    path.parent.mkdir(exist_ok=True)
    zoo.report(model, returns, path, posterior=fit, title="How volatile is the euro against the dollar?", seed=1)
    print(path.resolve())


if __name__ == "__main__":
    main()
