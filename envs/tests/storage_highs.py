"""Prints the optimum of each storage instance, by HiGHS on the thesis's integer programme. Argument: them, as JSON."""

import json
import sys

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def optimum(periods):
    demand, supply, buy, sell = (np.array([it[key] for it in periods]) for key in ("demand", "supply", "buy", "sell"))
    count = len(periods)
    one, none, change = np.eye(count), np.zeros((count, count)), np.eye(count) - np.eye(count, k=-1)
    # The variables: bought, sold, stored, injected, withdrawn.
    costs = np.concatenate([buy, -np.minimum(sell, buy - 1), np.full(count, 0.0005), 0.05 * buy, 0.05 * buy])
    constraints = [
        LinearConstraint(np.hstack([one, -one, -change, none, none]), demand - supply, demand - supply),
        LinearConstraint(np.hstack([none, none, change, -one, one]), 0, 0),
    ]
    bounds = Bounds(0, np.repeat([np.inf, np.inf, 30, 6, 3], count))
    result = milp(costs, constraints=constraints, bounds=bounds, integrality=1, options={"mip_rel_gap": 0})
    return buy @ demand - result.fun


print(json.dumps([optimum(periods) for periods in json.loads(sys.argv[1])]))
