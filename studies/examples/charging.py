"""Six cars share a feeder overnight. Each must draw its energy, and power costs more under load."""

import cochannel
import numpy as np

HOURS = 8
household = np.array([9.0, 7, 4, 3, 3, 4, 6, 8])  # kW on the feeder before any car
energy = [10.0, 14, 6, 12, 8, 9]  # kWh that each car needs


def bill(car):
    """What one car pays: the tariff is the feeder's load, and fast charging wears the battery."""

    def value(x):
        return x[car] @ (household + sum(x)) + 0.5 * x[car] @ x[car]

    def gradient(x, user):
        return household + sum(x) + 2 * x[car] if user == car else x[car]

    return cochannel.Term(value, gradient)


problem = cochannel.CustomProblem(
    sets=[cochannel.Simplex(need, HOURS, exact=True) for need in energy],
    terms=[bill(car) for car in range(len(energy))],
)

if __name__ == "__main__":
    cochannel.check_gradients(problem)
    scenario = {"problem": {"kind": "custom", "code": problem}, "method": {"tau": 5.0}}
    result = cochannel.run(scenario)
    print(result.outcome, -result.utility, (household + result.x.sum(0)).round(1))
