/* CNFD in plain C, as the yardstick for speed: one periodic axis, lambda = m2 = 1, one thread.
 * Each step is Newton's method, with the cyclic tridiagonal system solved directly. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The residual of a step and its Jacobian's diagonal, both times dt^2, with ghost nodes filled. */
static void linearise(int n, double dt2, double coupling, double eps2, const double *restrict old,
                      const double *restrict now, const double *restrict next,
                      double *restrict residual, double *restrict diagonal) {
  for (int j = 0; j < n; j++) {
    double top = eps2 + next[j] * next[j], bottom = eps2 + old[j] * old[j];
    double inverse_sum = 1 / (top + bottom);
    double skew = (top - bottom) * inverse_sum, k = skew * skew;
    residual[j] = log(0.5 * (top + bottom)) -
                  k * (1.0 / 6 + k * (1.0 / 20 + k * (1.0 / 42 + k * (1.0 / 72 + k / 110))));
    diagonal[j] = 2 * next[j] * inverse_sum * (1 - skew / 3);
  }
  /* The series above vectorises. The few nodes beyond its reach get the closed form. */
  for (int j = 0; j < n; j++) {
    double top = eps2 + next[j] * next[j], bottom = eps2 + old[j] * old[j];
    if (fabs(top - bottom) > 0.04 * (top + bottom)) {
      double ratio = log(top / bottom) / (top - bottom);
      residual[j] = log(top) - 1 + bottom * ratio;
      diagonal[j] = 2 * next[j] * (1 - bottom * ratio) / (top - bottom);
    }
  }
  for (int j = 0; j < n; j++) {
    double mass = 1 + residual[j], mean = 0.5 * (next[j] + old[j]);
    double around = next[j - 1] + old[j - 1] + next[j + 1] + old[j + 1];
    residual[j] = (next[j] - now[j]) - (now[j] - old[j]) - coupling * (around - 4 * mean) +
                  dt2 * mass * mean;
    diagonal[j] = 1 + 2 * coupling + dt2 * (0.5 * mass + diagonal[j] * mean);
  }
}

/* Overwrites x with the solution of diagonal[j] y[j] - c (y[j-1] + y[j+1]) = x[j] on a ring.
 * Every y[j] is written as x[j] + link[j] y[n-1], and the last equation then gives y[n-1]. */
static void solve_ring(int n, double c, double *restrict diagonal, double *restrict x,
                       double *restrict link) {
  int last = n - 1;
  double ratio = 0, value = 0, tie = 1;
  for (int j = 0; j < last; j++) {
    double pivot = 1 / (diagonal[j] - c * ratio);
    diagonal[j] = ratio = c * pivot;
    x[j] = value = (x[j] + c * value) * pivot;
    tie = tie > 1e-100 ? tie * ratio : 0; /* Subnormal numbers are slow. */
    link[j] = tie;
  }
  value = 0, tie = 1;
  for (int j = last - 1; j >= 0; j--) {
    x[j] = value = x[j] + diagonal[j] * value;
    tie = link[j] + (tie > 1e-100 ? diagonal[j] * tie : 0);
    link[j] = tie;
  }
  double end = (x[last] + c * (x[0] + x[last - 1])) /
               (diagonal[last] - c * (link[0] + link[last - 1]));
  for (int j = 0; j < last; j++) x[j] += link[j] * end;
  x[last] = end;
}

static void wrap(int n, double *u) { u[-1] = u[n - 1], u[n] = u[0]; }

/* Takes u (with velocity v) through steps >= 1 steps. Returns 0, or 1 if a step failed. */
int cnfd(int n, double h, double dt, double eps, int steps, double *u, const double *v) {
  double *memory = calloc(6 * (size_t)(n + 2), sizeof(double));
  if (!memory) return 1;
  double *old = memory + 1, *now = old + n + 2, *next = now + n + 2;
  double *update = next + n + 2, *diagonal = update + n + 2, *link = diagonal + n + 2;
  double dt2 = dt * dt, coupling = dt2 / (2 * h * h), eps2 = eps * eps;

  memcpy(old, u, n * sizeof(double));
  wrap(n, old);
  for (int j = 0; j < n; j++)
    now[j] = u[j] + dt * v[j] + coupling * (old[j - 1] - 2 * u[j] + old[j + 1]) -
             0.5 * dt2 * u[j] * (1 + log(eps2 + u[j] * u[j]));
  wrap(n, now);

  int converged = 1;
  for (int step = 1; step < steps && converged; step++) {
    for (int j = -1; j <= n; j++) next[j] = 2 * now[j] - old[j];
    converged = 0;
    for (int iteration = 0; iteration < 50 && !converged; iteration++) {
      linearise(n, dt2, coupling, eps2, old, now, next, update, diagonal);
      solve_ring(n, coupling, diagonal, update, link);
      double change = 0, size = 0;
      for (int j = 0; j < n; j++) {
        next[j] -= update[j];
        change = fmax(change, fabs(update[j]));
        size = fmax(size, fabs(next[j]));
      }
      wrap(n, next);
      /* Convergence is quadratic, so the next update would be round-off. */
      converged = change <= 1e-8 * size;
    }
    double *spare = old;
    old = now, now = next, next = spare;
  }
  memcpy(u, now, n * sizeof(double));
  free(memory);
  return !converged;
}
