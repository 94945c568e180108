// The same with latent noise. u goes on with one standard normal for each week, which drive an autoregression
// in log transmission. Demographic noise is left out, which makes the problem easier than epifit's.
functions {
  #include priors.stanfunctions
  #include season.stanfunctions
  #include cholera.stanfunctions
  vector drift(vector y, real beta, vector p) {
    real infection = y[1] * (beta * y[2] / (1 + y[2] * (p[3] + p[4] * y[2])) + p[2]);
    real returning = (p[6] + p[7]) * (p[1] - y[1]) - p[6] * y[2];
    return [returning - infection, infection - p[5] * y[2], infection]';
  }
}
data {
  #include shared_data.stan
  #include noise_data.stan
  real total_population, d;
}
transformed data {
  matrix[T * (2 * steps + 1), 2] harmonics = harmonics_at_nodes(times, widths, steps, radians, phase);
}
parameters {
  vector[D + T] u;
}
model {
  vector[7] p = cholera_parameters(u, total_population, d);
  vector[T * (2 * steps + 1)] betas = cholera_betas(u, p, harmonics);
  real infected = p[1] * inv_logit(seed_centre + seed_sd * u[7]);
  vector[3] y = [p[1] - infected, infected, 0]';
  real noise_sd = exp(u[14]);
  real decay = exp(-widths[1] * exp(-u[15]));
  real renewed = noise_sd * sqrt(1 - square(decay));
  real reported = inv_logit(u[9]);
  real k = exp(-u[10]);
  real outliers = inv_logit(u[11]);
  real h = widths[1] / steps;
  real z = 0;
  for (t in 1:T) {
    z = decay * z + (t == 1 ? noise_sd : renewed) * u[D + t];
    real level = exp(z - 0.5 * square(noise_sd));
    y[3] = 0;
    for (step in 1:steps) {
      int i = (t - 1) * (2 * steps + 1) + 2 * step;
      vector[3] a = drift(y, level * betas[i - 1], p);
      vector[3] b = drift(y + h / 2 * a, level * betas[i], p);
      vector[3] c = drift(y + h / 2 * b, level * betas[i], p);
      y += h / 6 * (a + 2 * (b + c) + drift(y + h * c, level * betas[i + 1], p));
    }
    if (seen[t]) {
      target += log_mix(outliers, neg_binomial_2_lpmf(counts[t] | reported * y[3], 0.5),
                        neg_binomial_2_lpmf(counts[t] | reported * y[3], k));
    }
  }
  target += log_prior(u[1:D], kind, location, scale) + std_normal_lupdf(u[D + 1:]);
}
