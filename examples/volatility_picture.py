"""Draw docs/volatility.png: sterling's daily returns against the euro, and the volatility behind them."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import zoo

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "volatility.png"
EVENTS = {"2016-06-24": "Brexit vote", "2020-03-19": "Pandemic", "2022-09-26": "Mini-budget"}


def main() -> None:
    returns = zoo.log_returns(zoo.datasets.exchange_rates()["GBP"], percent=True)
    model = zoo.models.StochasticVolatility()
    fit = zoo.fit(model, returns, seed=1)
    smoothed = zoo.smooth(model, returns, posterior=fit, draws=30)

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.2), height_ratios=(2, 3), layout="constrained")
    zoo.plot.data(returns.rename("return, %"), ax=top)
    zoo.plot.states(smoothed, "volatility", ax=bottom)
    top.set_title("EUR/GBP daily returns, and their volatility with its 90% band", loc="left")
    top.set_title("Data: European Central Bank", loc="right", fontsize="small", color="grey")
    bottom.set(ylabel="volatility, % a day", ylim=(0, None))
    for day, name in EVENTS.items():
        peak = float(smoothed["volatility"].sel(time=day, stat="q95"))
        bottom.annotate(name, (pd.Timestamp(day), peak), (6, -6), textcoords="offset points", fontsize="small")
    figure.align_ylabels()
    figure.savefig(PICTURE, dpi=150)
    # A palette makes the file a third of the size.
    Image.open(PICTURE).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)
    print(PICTURE)


if __name__ == "__main__":
    main()
