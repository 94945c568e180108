// After Grinsztajn et al. (2021). u holds the logarithms of beta, gamma and the overdispersion.
functions {
  #include priors.stanfunctions
  vector si(real t, vector y, real beta, real gamma) {
    real infection = beta * y[1] * y[2];
    return [-infection, infection - gamma * y[2]]';
  }
}
data {
  #include shared_data.stan
  real population, initial_I;
}
transformed data {
  vector[2] start = [population - initial_I, initial_I]';
}
parameters {
  vector[D] u;
}
model {
  real beta = exp(u[1]) / population;
  real gamma = exp(u[2]);
  array[T] vector[2] y;
  if (solver == 1) {
    y = ode_rk45_tol(si, start, 0, times, rtol, atol, 10000, beta, gamma);
  } else if (solver == 2) {
    y = ode_ckrk_tol(si, start, 0, times, rtol, atol, 10000, beta, gamma);
  } else {
    vector[2] now = start;
    for (t in 1:T) {
      real h = widths[t] / steps;
      for (step in 1:steps) {
        vector[2] a = si(0, now, beta, gamma);
        vector[2] b = si(0, now + h / 2 * a, beta, gamma);
        vector[2] c = si(0, now + h / 2 * b, beta, gamma);
        now += h / 6 * (a + 2 * (b + c) + si(0, now + h * c, beta, gamma));
      }
      y[t] = now;
    }
  }
  target += log_prior(u, kind, location, scale);
  counts ~ neg_binomial_2(y[:, 2], exp(-u[3]));
}
