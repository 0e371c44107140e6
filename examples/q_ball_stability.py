"""A Q-ball is stable if ω² > −λ/2. Follow one on each side of that line, and predict it.

python examples/q_ball_stability.py [picture.png]
"""

import sys

import jax
from matplotlib.figure import Figure

import logkg_jax as lk
from logkg_jax.diagnostics import growth_rate

jax.config.update("jax_enable_x64", True)

equation = lk.LogKG(lam=-0.5, eps=1e-8)
grid = lk.Grid(bounds=(-16, 16), cells=128, laplacian="spectral")


def departure(omega: float, factor: float, t_final: float, dt: float) -> lk.Series:
    """The largest distance from the exact Q-ball, and |u(0, t)| − A, both over its height A."""
    ball = lk.exact.QBall(omega)
    height = abs(ball.at(equation, grid, 0)[0]).max()

    def distances(problem: lk.Problem, state: lk.State) -> dict[str, jax.Array]:
        error = abs(state.u - ball.at(equation, grid, state.t)[0]).max()
        return {
            "error": error / height,
            "peak": abs(lk.Probes([0])(problem, state)[0]) / height - 1,
        }

    problem = lk.Problem(equation, grid, factor * ball)
    record = {"distances": lk.Record(distances, every=round(0.1 / dt))}
    sol = lk.solve(problem, lk.Leapfrog(order=4), t_final=t_final, dt=dt, record=record)
    return sol.records["distances"]


def main(path: str = "q_ball_stability.png", t_final: float = 1000, dt: float = 0.01) -> dict:
    stable, unstable = departure(0.8, 1, t_final, dt), departure(0.4, 1 - 1e-6, 40, dt)
    error = float(stable.values["error"][-1])
    rate = float(growth_rate((unstable.t, unstable.values["peak"]), window=(9, 12)))
    predicted = float(lk.stability(lk.find_qball(equation, 0.4, dim=1)).growth_rate)

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(stable.t, stable.values["error"], linewidth=0.8)
    left.set(title="ω = 0.8: stable", xlabel="t", ylabel="max |u − exact| / A")
    right.semilogy(unstable.t, abs(unstable.values["peak"]))
    right.axvspan(9, 12, alpha=0.15, label=f"rate {rate:.3f}, predicted {predicted:.3f}")
    right.set(title="ω = 0.4: unstable", xlabel="t", ylabel="| |u(0, t)| / A − 1 |")
    right.legend()
    figure.savefig(path, dpi=110)
    return {"error": error, "rate": rate, "predicted": predicted}


if __name__ == "__main__":
    print(main(*sys.argv[1:2]))
