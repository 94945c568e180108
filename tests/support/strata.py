"""Age groups and coupled regions for tests, and a textbook SEIR with both, written without epifit."""

import numpy as np
from scipy.integrate import solve_ivp

from epifit.models.age_groups import AgeGroups, band_name
from epifit.problem.build import build_problem
from epifit.problem.problem import Inputs
from epifit.problem.schema import Specification
from epifit.surveillance import Cases

YEAR = 365.25


def random_groups(count, seed=0, *, death_rate=None, uniform=False):
    """Return unequal bands with random contacts. With a `death_rate`, their sizes are the stationary ones."""
    rng = np.random.default_rng([seed, count])
    edges = [0.0, *np.cumsum(rng.integers(2, 8, count - 1)).astype(float).tolist(), np.inf]
    people = rng.uniform(1, 3, count)
    if death_rate:
        ageing = 1 / (YEAR * np.diff(edges))
        people = np.cumprod(np.append(1, ageing[:-1]) / (ageing + death_rate))
    contacts = np.tile(people, (count, 1)) if uniform else rng.uniform(0, 1, (count, count)) ** 3 * 9
    names = tuple(map(band_name, edges, edges[1:]))
    return AgeGroups(names, tuple(edges), tuple(people.tolist()), tuple(map(tuple, contacts.tolist())))


def weekly(counts):
    counts = np.asarray(counts, float)
    starts = 7.0 * np.arange(len(counts))
    return Cases(starts, starts + 7, counts, counts * np.nan, None, "cases", ())


def problem_of(structure, counts, populations, *, coupling=None, series=None, **study):
    """Return the problem of weekly `counts`, as (region, week). With one population it has no regions."""
    names = [f"region {k}" for k in range(len(populations))] if len(populations) > 1 else [""]
    spec = Specification.model_validate({"data": "unread"} | ({"regions": {}} if names[0] else {}) | study)
    rows = {"data": counts, **(series or {})}
    read = {key: dict(zip(names, map(weekly, own), strict=True)) for key, own in rows.items()}
    people = dict(zip(names, map(float, populations), strict=True))
    return build_problem(Inputs(structure, spec, read, people, coupling=coupling))


def textbook_seir(
    start, times, contacts, beta, sigma, gamma, *, mu=0.0, ageing=0.0, coupling=None, doses=None
):
    """Return S, E, I, R and all infections so far, as (time, 5, region, group).

    `start` is (4, region, group), and the rates broadcast against (region, group). `doses` a day go to the
    undosed of each group, and can be given only without births.
    """
    contacts = np.asarray(contacts) / np.abs(np.linalg.eigvals(contacts)).max()
    births = np.zeros_like(start[0])
    births[:, 0] = mu * start.sum(axis=(0, 2))

    def derivative(t, flat):
        y = flat.reshape(5, *births.shape)
        s, e, i, _ = y[:4]
        sizes = y[:4].sum(axis=0)
        force = beta * ((i / sizes) @ contacts.T)
        new = s * (force if coupling is None else force + coupling @ force)
        vaccinated = 0 if doses is None else doses * s / (sizes - doses * t)
        change = np.array(
            [births - new - vaccinated, new - sigma * e, sigma * e - gamma * i, gamma * i + vaccinated]
        )
        older = y[:4] * ageing
        change += np.roll(older, 1, axis=2) - older - mu * y[:4]
        return np.append(change, new)

    first = np.append(start, np.zeros_like(births))
    solved = solve_ivp(derivative, (0, times[-1]), first, "LSODA", times, rtol=1e-11, atol=1e-11)
    return solved.y.T.reshape(len(times), 5, *births.shape)
