// u is in the order of `FREE` in problems.py, on the scale that has no bounds.
functions {
  vector sir(real t, vector y, real beta, real gamma, real c, real s,
             real mu, real omega, real population, real radians, real phase) {
    real angle = radians * t + phase;
    real infection = beta * exp(c * cos(angle) + s * sin(angle)) * y[1] * y[2];
    real recovery = gamma * y[2];
    return [mu * (population - y[1]) - infection + omega * y[3],
            infection - recovery - mu * y[2],
            recovery - (omega + mu) * y[3],
            infection]';
  }
}
data {
  int T;
  array[T] int counts;
  array[T] real times;
  real population, mu, omega, radians, phase, seed_centre, seed_sd, rtol, atol;
  vector[8] location, scale, centre;
  matrix[8, 8] root;
}
parameters {
  vector[8] z;
}
model {
  vector[8] u = centre + root * z;
  real gamma = exp(-u[2]);
  // The Bessel function is the season's mean over a cycle.
  real beta = exp(u[1]) * (gamma + mu) / population / modified_bessel_first_kind(0, hypot(u[6], u[7]));
  real infected = population * inv_logit(seed_centre + seed_sd * u[4]);
  real immune = inv_logit(u[3]) * (population - infected);
  array[T] vector[4] y = ode_rk45_tol(sir, [population - infected - immune, infected, immune, 0]', 0, times,
                                      rtol, atol, 10000, beta, gamma, u[6], u[7],
                                      mu, omega, population, radians, phase);
  vector[T] total = to_vector(y[:, 4]);
  target += normal_lupdf(u[1:7] | location[1:7], scale[1:7]) - exp(u[8]) / scale[8] + u[8];
  counts ~ neg_binomial_2(inv_logit(u[5]) * (total - append_row(0, total[1:T - 1])), exp(-u[8]));
}
