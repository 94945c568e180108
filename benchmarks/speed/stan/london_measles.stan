// u is in the order of `FREE` in problems.py. y has S, E, I and the recoveries. p has the imports, and the
// rates of becoming infectious, of recovery and of death.
functions {
  #include priors.stanfunctions
  #include season.stanfunctions
  vector moment_slopes(vector y, vector betas, vector p, data vector inputs) {
    vector[26] found;
    real leaving_e = p[2] + p[4];
    real leaving_i = p[3] + p[4];
    real force;
    real infection;
    real onset;
    real recovery;
    // The solve about which the covariance is linearised comes last, so that its terms are at hand.
    for (k in {3, 2, 1}) {
      int s = 4 * k - 3;
      force = fma(betas[k], y[s + 2], p[1]) / inputs[2];
      infection = force * y[s];
      onset = p[2] * y[s + 1];
      recovery = p[3] * y[s + 2];
      found[s] = inputs[1] - fma(p[4], y[s], infection);
      found[s + 1] = infection - leaving_e * y[s + 1];
      found[s + 2] = onset - leaving_i * y[s + 2];
      found[s + 3] = recovery;
    }
    real by_i = betas[1] * y[1] / inputs[2];
    // The covariances of the rate of infection with S, E, I, the recoveries and the noise.
    real with_s = fma(force, y[13], by_i * y[15]);
    real with_e = fma(force, y[14], by_i * y[18]);
    real with_i = fma(force, y[15], by_i * y[20]);
    real with_c = fma(force, y[16], by_i * y[21]);
    real with_z = fma(force, y[23], by_i * y[25]);
    found[13] = inputs[1] + fma(p[4], y[1], infection) - 2 * fma(p[4], y[13], with_s);
    found[14] = with_s - with_e - fma(leaving_e + p[4], y[14], infection);
    found[15] = p[2] * y[14] - fma(leaving_i + p[4], y[15], with_i);
    found[16] = p[3] * y[15] - fma(p[4], y[16], with_c);
    found[17] = fma(2, with_e, infection) + leaving_e * fma(-2, y[17], y[2]);
    found[18] = fma(p[2], y[17], with_i) - fma(leaving_e + leaving_i, y[18], onset);
    found[19] = fma(p[3], y[18], with_c) - leaving_e * y[19];
    found[20] = fma(2 * p[2], y[18], onset) + leaving_i * fma(-2, y[20], y[3]);
    found[21] = fma(p[2], y[19], p[3] * y[20]) - fma(leaving_i, y[21], recovery);
    found[22] = fma(2 * p[3], y[21], recovery);
    found[23] = -fma(p[4], y[23], with_z);
    found[24] = with_z - leaving_e * y[24];
    found[25] = p[2] * y[24] - leaving_i * y[25];
    found[26] = p[3] * y[25];
    return found;
  }
  #include filter.stanfunctions
}
data {
  #include shared_data.stan
  #include noise_data.stan
  real population, mu;
  vector[T] on_holiday;
  matrix[144, 2] year;
  vector[144] holiday_weights;
}
transformed data {
  matrix[T * (2 * steps + 1), 2] harmonics = harmonics_at_nodes(times, widths, steps, radians, phase);
  vector[T * (2 * steps + 1)] holiday_at_nodes = to_vector(rep_matrix(on_holiday', 2 * steps + 1));
}
parameters {
  vector[D] u;
}
model {
  vector[4] p = [exp(u[6]), exp(-u[2]), exp(-u[3]), mu]';
  vector[144] wave = exp(year * u[9:10]);
  real change = expm1(u[11]);
  real beta = exp(u[1]) * (p[3] + mu) * (p[2] + mu) / p[2] / (mean(wave) + change * dot_product(wave, holiday_weights));
  vector[T * (2 * steps + 1)] betas = beta * exp(harmonics * u[9:10]) .* (1 + change * holiday_at_nodes);
  real exposed = population * inv_logit(seed_centre + seed_sd * u[5]);
  real infectious = exposed * p[2] / (p[3] + mu);
  vector[4] start = [inv_logit(-u[4]) * (population - exposed - infectious), exposed, infectious, 0]';
  target += log_prior(u, kind, location, scale);
  target += filter_log_likelihood(start, betas, p, exp(u[12]), exp(u[13]), inv_logit(u[7]), exp(-u[8]), 0, 2, counts,
                                  seen, restarts, widths, inputs, steps, nodes, log_weights);
}
