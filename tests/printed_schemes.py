"""The schemes just as the paper prints them, in NumPy's long double. It shares no solver code."""

import numpy as np


def run(problem, scheme_name, dt, steps):
    """The levels u⁰ to uˢᵗᵉᵖˢ⁺¹, and the energies E⁰ to Eˢᵗᵉᵖˢ."""
    grid, equation = problem.grid, problem.equation
    lam, eps, m2, dt = map(np.longdouble, (equation.lam, equation.eps, equation.m2, dt))
    u, v = (np.asarray(f) * np.longdouble(1) for f in (problem.initial.u0, problem.initial.v0))
    moving = np.zeros(grid.shape)
    moving[tuple(slice(None) if b == "periodic" else slice(1, -1) for b in grid.boundary)] = 1
    axes = list(enumerate(grid.spacing))

    def laplacian(f):
        return moving * sum((np.roll(f, 1, i) - 2 * f + np.roll(f, -1, i)) / h**2 for i, h in axes)

    def gradient_product(f, g):
        return sum((np.roll(f, -1, i) - f).conj() * (np.roll(g, -1, i) - g) / h**2 for i, h in axes)

    def primitive(f):
        rho = abs(f) ** 2
        return rho * np.log(eps**2 + rho) + eps**2 * np.log(1 + rho / eps**2) - rho

    def next_level(before, now):
        after = 2 * now - before
        for _ in range(100):
            mean = (after + before) / 2
            gap = abs(after) ** 2 - abs(before) ** 2
            log = (primitive(after) - primitive(before)) / np.where(moving, gap, 1)
            spread = laplacian(mean if scheme_name == "CNFD" else now)
            after = 2 * now - before + dt**2 * (spread - (m2 + lam * log) * mean)
        return after

    def energy(now, after):
        if scheme_name == "CNFD":
            gradient = (gradient_product(now, now) + gradient_product(after, after)) / 2
        else:
            gradient = gradient_product(now, after)
        potential = sum(m2 * abs(f) ** 2 + lam * primitive(f) for f in (now, after)) / 2
        return (
            np.prod(grid.spacing) * (abs((after - now) / dt) ** 2 + gradient.real + potential).sum()
        )

    force = laplacian(u) - m2 * u - lam * u * np.log(eps**2 + abs(u) ** 2)
    levels = [u, u + dt * v + dt**2 / 2 * force]
    for _ in range(steps):
        levels.append(next_level(*levels[-2:]))
    return np.array(levels), np.array(list(map(energy, levels[:-1], levels[1:])))
