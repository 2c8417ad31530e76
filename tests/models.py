"""Diagrams that several tests use."""

import mogtorch as mt

RESULTS = [[[0.1, 0.3, 0.6], [0.3, 0.4, 0.3], [0.5, 0.4, 0.1]], [[0.333333] * 3] * 3]


def wildcatter(continuous=False, sees_price=False, prior=(0.5, 0.3, 0.2), price=20, fee=10):
    """Raiffa's problem. The continuous form has the shape of Poland and Shachter's figure 3."""
    d = mt.Diagram()
    oil = d.discrete("oil", ["dry", "wet", "soaking"], prior)
    test = d.decision("test", ["yes", "no"])
    seen = [d.discrete("result", ["closed", "open", "diffuse"], RESULTS, given=[test, oil])]
    pays = oil.cases([-70, 50, 200])
    if continuous:
        volume = d.gaussian("volume", mean=oil.cases([0, 6, 13.5]), std=oil.cases([0, 1, 2]))
        price = d.gaussian("price", mean=price, std=4)
        cost = d.mixture("cost", mt.GaussianMixture([0.75, 0.25], [62, 94], [6, 15]))
        pays, seen = price * volume - cost, seen + [price] * sees_price
    drill = d.decision("drill", ["yes", "no"], observes=seen)
    d.value("profit", drill.cases({"yes": pays, "no": 0}) - test.cases([fee, 0]))
    return d


def tracking(prior=None, sign=-1, noise=1, **bounds):
    d = mt.Diagram()
    x = d.mixture("X", prior or mt.GaussianMixture(1, 0, 1))
    guess = d.decision("D", observes=[d.gaussian("Y", mean=x, std=noise)], **bounds)
    d.value("miss", sign * (guess - x) ** 2)
    return d


def control(steps, a=0.9, b=0.5, noise=0.5, drift=0.3, effort=0.1):
    d = mt.Diagram()
    x = d.gaussian("x0", 1, 1)
    for t in range(steps):
        u = d.decision(f"u{t}", observes=[d.gaussian(f"y{t}", x, noise)])
        d.value(f"cost{t}", -(x**2 + effort * u**2))
        x = d.gaussian(f"x{t + 1}", a * x + b * u, drift)
    d.value("end", -(x**2))
    return d


ASSET = mt.GaussianMixture([0.2, 0.5, 0.3], [-4, 1, 5], [2, 1, 1.5])


def portfolio(count):
    d = mt.Diagram()
    d.value("total", d.mixtures(ASSET.expand([count])).sum())
    return d


def reading(stds=(0.8, 0.8, 0.8), means=(0, 1, 2), count=1):
    """Raiffa's oil, with continuous readings in place of the test."""
    d = mt.Diagram()
    oil = d.discrete("oil", ["dry", "wet", "soaking"], [0.5, 0.3, 0.2])
    seen = [d.gaussian(f"r{k}", oil.cases(means), oil.cases(stds)) for k in range(count)]
    drill = d.decision("drill", ["yes", "no"], observes=seen)
    d.value("profit", drill.cases([oil.cases([-70, 50, 200]), 0]))
    return d
