// u is in the order of `FREE` in problems.py. The states are S, I and the infections so far.
functions {
  #include priors.stanfunctions
  vector slope(vector y, real beta, real leaving, data real returning, data real omega, data real population) {
    real infection = beta * y[1] * y[2];
    return [returning * (population - y[1]) - omega * y[2] - infection, infection - leaving * y[2], infection]';
  }
  vector sir(real t, vector y, real beta, real leaving, real c, real s, data real returning, data real omega,
             data real population, data real radians, data real phase) {
    real angle = radians * t + phase;
    return slope(y, beta * exp(c * cos(angle) + s * sin(angle)), leaving, returning, omega, population);
  }
}
data {
  #include shared_data.stan
  real population, mu, omega, radians, phase, seed_centre, seed_sd;
}
transformed data {
  real returning = mu + omega;
  vector[2 * T * steps + 1] angles = radians * linspaced_vector(2 * T * steps + 1, 0, times[T]) + phase;
  matrix[2 * T * steps + 1, 2] harmonics = append_col(cos(angles), sin(angles));
}
parameters {
  vector[D] u;
}
model {
  real leaving = exp(-u[2]) + mu;
  // The Bessel function is the season's mean over a cycle.
  real beta = exp(u[1]) * leaving / population / modified_bessel_first_kind(0, hypot(u[6], u[7]));
  real infected = population * inv_logit(seed_centre + seed_sd * u[4]);
  vector[3] now = [inv_logit(-u[3]) * (population - infected), infected, 0]';
  vector[T] total;
  if (solver == 1) {
    total = to_vector(ode_rk45_tol(sir, now, 0, times, rtol, atol, 10000, beta, leaving, u[6], u[7], returning,
                                   omega, population, radians, phase)[:, 3]);
  } else if (solver == 2) {
    total = to_vector(ode_ckrk_tol(sir, now, 0, times, rtol, atol, 10000, beta, leaving, u[6], u[7], returning,
                                   omega, population, radians, phase)[:, 3]);
  } else {
    vector[2 * T * steps + 1] betas = beta * exp(harmonics * u[6:7]);
    real h = widths[1] / steps;
    for (i in 1:(T * steps)) {
      vector[3] a = slope(now, betas[2 * i - 1], leaving, returning, omega, population);
      vector[3] b = slope(now + h / 2 * a, betas[2 * i], leaving, returning, omega, population);
      vector[3] c = slope(now + h / 2 * b, betas[2 * i], leaving, returning, omega, population);
      now += h / 6 * (a + 2 * (b + c) + slope(now + h * c, betas[2 * i + 1], leaving, returning, omega, population));
      total[(i - 1) %/% steps + 1] = now[3];
    }
  }
  target += log_prior(u, kind, location, scale);
  counts ~ neg_binomial_2(inv_logit(u[5]) * (total - append_row(0, total[1:T - 1])), exp(-u[8]));
}
