"""Decision models as analysts write them. All are made up, after the kinds in textbooks.

The right answers in `CASES` come from quadrature or recursion outside this package.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import mogtorch as mt


def lognormal(median, sigma):
    return stats.lognorm(sigma, scale=median)


def directly(d, name, source):
    return d.continuous(name, source)


def fitted(d, name, source):
    return d.mixture(name, mt.fit(source))


def venture(source=None, add=directly):
    d = mt.Diagram()
    gain = add(d, "gain", lognormal(100, 1.5) if source is None else source)
    d.value("profit", d.decision("take", ["yes", "no"]).cases([gain - 20, 0]))
    return d


def revenue(add=directly):
    d = mt.Diagram()
    price, volume = add(d, "price", lognormal(10, 1)), add(d, "volume", lognormal(50, 0.4))
    d.value("profit", d.decision("take", ["yes", "no"]).cases([price * volume - 100, 0]))
    return d


def many_gains(add=directly):
    d, sigmas = mt.Diagram(), np.linspace(0.5, 1.5, 1000)
    if add is fitted:
        gains = d.mixtures(mt.fit(lognormal(20, sigmas)))
    else:
        gains = [d.continuous(f"x{k}", lognormal(20, sigma)) for k, sigma in enumerate(sigmas)]
    d.value("total", sum(gains))
    return d


def newsvendor():
    d = mt.Diagram()
    demand = d.continuous("demand", stats.gamma(5, scale=20))
    order = d.decision("order", lower=0)
    d.value("profit", 9 * mt.minimum(order, demand) - 4 * order)
    return d


def auction():
    d = mt.Diagram()
    rival, cost = d.gaussian("rival", 210, 18), d.gaussian("cost", 170, 15)
    bid = d.decision("bid")
    d.value("profit", (bid < rival) * (bid - cost))
    return d


def prospect(above=None):
    d = mt.Diagram()
    factors = [(8, 0.6), (5, 0.5), (4, 0.4), (2, 0.3)]
    volume = math.prod(d.continuous(f"f{k}", lognormal(*own)) for k, own in enumerate(factors))
    found = d.discrete("found", ["yes", "no"], [0.3, 0.7])
    profit = d.decision("drill", ["yes", "no"]).cases([(found == "yes") * volume - 110, 0])
    d.value("profit", profit if above is None else profit > above)
    return d


def present_value():
    d = mt.Diagram()
    sales, growth = d.gaussian("sales", 100, 15), d.gaussian("growth", 0.04, 0.03)
    rate = d.continuous("rate", stats.uniform(0.06, 0.06))
    flows = sum(sales * ((1 + growth) / (1 + rate)) ** t for t in range(1, 11))
    d.value("npv", d.decision("invest", ["yes", "no"]).cases([flows - 740, 0]))
    return d


def schedule(value=lambda finish: finish):
    d = mt.Diagram()
    tasks = [d.gaussian(f"task{i}", 20 + i, 2 + i / 2) for i in range(6)]
    d.value("value", value(d.gaussian("setup", 10, 2) + mt.maximum(*tasks)))
    return d


def layer(loss):
    return mt.minimum(mt.maximum(loss - 5000, 0), 5000)


def reinsurance(each=lambda claim: claim, whole=lambda total: total):
    d = mt.Diagram()
    claim = d.continuous("claim", lognormal(100, 1.5))
    d.value("paid", whole(d.compound("total", stats.poisson(3), each(claim))))
    return d


def trial():
    d = mt.Diagram()
    p = d.continuous("p", stats.beta(3, 5))
    d.discrete(
        "cured", range(21), [math.comb(20, k) * p**k * (1 - p) ** (20 - k) for k in range(21)]
    )
    d.value("profit", d.decision("launch", ["yes", "no"]).cases([1000 * (p - 0.4), 0]))
    return d


def cohort():
    d = mt.Diagram()
    p, ratio = d.continuous("p", stats.beta(15, 85)), d.continuous("ratio", lognormal(0.7, 0.2))
    treat = d.decision("treat", ["yes", "no"])
    falls, pay = p * treat.cases([ratio, 1]), treat.cases([30 - 4.5, 30])
    well, ill, total = 1, 0, 0
    for year in range(20):
        total = total + (pay * well + 10 * ill) / 1.03**year
        well, ill = well * (1 - falls), 0.75 * ill + well * falls
    d.value("health", total)
    return d


def right_to_sell(years=6):
    d = mt.Diagram()
    log_price, held = math.log(100), 1
    for t in range(1, years + 1):
        log_price = d.gaussian(f"log_price{t}", log_price - 0.005, 0.3)
        sell = d.decision(f"sell{t}", ["yes", "no"], observes=log_price)
        d.value(f"v{t}", held * (sell == "yes") * (95 - mt.exp(log_price)) * math.exp(-0.04 * t))
        held = held * (sell == "no")
    return d


def pricing():
    d = mt.Diagram()
    price = d.decision("price", lower=5, upper=40)
    sales = d.gaussian("sales", 60 * mt.log(45 / price), 4)
    d.value("profit", price * sales - 300 - 5 * sales - 0.0004 * sales**3)
    return d


def correlated():
    d = mt.Diagram()
    a, b = d.continuous("a", lognormal(10, 0.5)), d.continuous("b", lognormal(20, 0.8))
    d.correlate([a, b], 0.6)
    d.value("product", a * b)
    return d


def unknowns(count):
    d = mt.Diagram()
    parts = [d.continuous(f"x{k}", stats.gamma(2, scale=10)) for k in range(count)]
    d.value("gain", d.decision("take", ["yes", "no"]).cases([sum(parts) - 20 * count, 0]))
    return d


class Case(NamedTuple):
    """`ask` takes the diagram and options of `solve`, and gives a solution or a number."""

    build: Any
    ask: Any
    right: float
    tolerance: float = 1e-5


def solved(**fixed):
    return lambda d, **options: d.solve(**fixed, **options)


def knowing(*names, **fixed):
    return lambda d, **options: d.value_of_information(list(names), **fixed, **options)


def treating(d, **options):
    yes, no = (d.solve({"treat": x}, **options).expected_value for x in ("yes", "no"))
    return yes - no


CASES = {
    "venture": Case(venture, solved(risk_tolerance=1000), 181.28363),
    "venture, knowing": Case(venture, knowing("gain", risk_tolerance=1000), 1.544838),
    "venture, neutral, knowing": Case(venture, knowing("gain"), 1.279955),
    "revenue": Case(revenue, solved(risk_tolerance=1000), 483.44038),
    "1,000 gains": Case(many_gains, solved(risk_tolerance=50), 24123.508),
    "newsvendor": Case(newsvendor, solved(), 342.08736),
    "newsvendor, knowing": Case(newsvendor, knowing("demand"), 157.91264),
    "bid": Case(auction, solved(), 21.500025),
    "bid, averse": Case(auction, solved(risk_tolerance=40), 17.269615),
    "prospect": Case(prospect, solved(), 37.576722),
    "prospect, above 1,000": Case(
        lambda: prospect(1000), solved(evidence={"drill": "yes"}), 0.0269775, 1e-3
    ),
    "prospect, knowing": Case(prospect, knowing("f0"), 15.017853),
    "prospect, averse": Case(
        prospect, solved(evidence={"drill": "yes"}, risk_tolerance=500), -28.802131, 1e-3
    ),
    "present value": Case(present_value, solved(), 52.951244),
    "present value, knowing": Case(present_value, knowing("growth"), 23.425173),
    "schedule": Case(schedule, solved(), 37.787987, 1e-3),
    "schedule, penalty": Case(
        lambda: schedule(lambda finish: 5 * mt.maximum(finish - 40, 0)), solved(), 3.056759, 1e-3
    ),
    "layer on each claim": Case(lambda: reinsurance(each=layer), solved(), 33.777403),
    "layer on the total": Case(lambda: reinsurance(whole=layer), solved(), 46.7977, 1e-3),
    "total above 15,000": Case(
        lambda: reinsurance(whole=lambda total: total > 15000), solved(), 0.0015016, 1e-3
    ),
    "trial": Case(trial, knowing("cured"), 44.782609),
    "trial, knowing": Case(trial, knowing("p"), 54.8208),
    "cohort": Case(cohort, treating, 9.813902),
    "cohort, knowing": Case(cohort, knowing("ratio"), 4.040156),
    "right to sell": Case(right_to_sell, solved(), 16.582025),
    "pricing": Case(pricing, solved(), 398.26342),
    "correlated": Case(correlated, solved(), 399.62674),
    "5 unknowns": Case(lambda: unknowns(5), knowing(*(f"x{k}" for k in range(5))), 12.511004, 1e-3),
    "8 unknowns": Case(lambda: unknowns(8), knowing(*(f"x{k}" for k in range(8))), 15.874805, 1e-3),
}
