"""Tune a SimPy queueing simulator: how fast should a clinic's two stations work?

Patients pass reception and then a doctor. Speed costs money, and so does waiting.
"""

import numpy as np
import simpy

import spsainfer as si

PATIENTS = 40
WAITING_COST = 1.0  # for each hour of an average visit
SPEED_COSTS = 0.3, 0.8  # for each patient an hour that reception and the doctor can handle


def one_day(reception, doctor, rng):
    """One simulated day's cost, at these service rates."""
    env = simpy.Environment()
    stations = [(simpy.Resource(env), rate) for rate in (reception, doctor)]
    visits = []

    def patient(arrival, work):
        yield env.timeout(arrival)
        for (station, rate), amount in zip(stations, work, strict=True):
            with station.request() as turn:
                yield turn
                yield env.timeout(amount / rate)
        visits.append(env.now - arrival)

    for arrival in rng.exponential(size=PATIENTS).cumsum():
        env.process(patient(arrival, rng.exponential(size=2)))
    env.run()
    return WAITING_COST * np.mean(visits) + np.dot(SPEED_COSTS, [reception, doctor])


def tune(**options):
    rates = {"reception": si.Real(1, 10, log=True), "doctor": si.Real(1, 10, log=True)}
    return si.minimize(one_day, rates, budget=3000, rng=0, **options)


if __name__ == "__main__":
    print(tune())
