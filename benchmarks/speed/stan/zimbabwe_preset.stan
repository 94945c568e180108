// u is in the order of `FREE` in problems.py.
functions {
  #include priors.stanfunctions
  #include season.stanfunctions
  #include cholera.stanfunctions
  vector moment_slopes(vector y, vector betas, vector p, data vector inputs) {
    vector[18] found;
    real leaving_r = p[6] + p[7];
    real crowding;
    real force;
    real infection;
    real returning;
    real ending;
    // The solve about which the covariance is linearised comes last, so that its terms are at hand.
    for (k in {3, 2, 1}) {
      int i = 3 * k - 1;
      crowding = fma(y[i], fma(p[4], y[i], p[3]), 1);
      force = betas[k] * y[i] / crowding + p[2];
      infection = force * y[i - 1];
      returning = leaving_r * (p[1] - y[i - 1]) - p[6] * y[i];
      ending = p[5] * y[i];
      found[i - 1] = returning - infection;
      found[i] = infection - ending;
      found[i + 1] = infection;
    }
    real by_i = betas[1] * y[1] * (1 - p[4] * square(y[2])) / square(crowding);
    // The covariances of the rate of infection with S, I, the infections and the noise.
    real with_s = fma(force, y[10], by_i * y[11]);
    real with_i = fma(force, y[11], by_i * y[13]);
    real with_c = fma(force, y[12], by_i * y[14]);
    real with_z = fma(force, y[16], by_i * y[17]);
    found[10] = infection + returning + 2 * (p[7] * y[1] - with_s - fma(leaving_r, y[10], p[6] * y[11]));
    found[11] = with_s - with_i - fma(leaving_r + p[5], y[11], fma(p[6], y[13], infection));
    found[12] = with_s - with_c - fma(leaving_r, y[12], fma(p[6], y[14], infection));
    found[13] = fma(2, with_i - p[5] * y[13], infection + ending);
    found[14] = with_i + with_c - p[5] * y[14] + infection;
    found[15] = fma(2, with_c, infection);
    found[16] = -fma(leaving_r, y[16], fma(p[6], y[17], with_z));
    found[17] = with_z - p[5] * y[17];
    found[18] = with_z;
    return found;
  }
  #include filter.stanfunctions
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
  vector[D] u;
}
model {
  vector[7] p = cholera_parameters(u, total_population, d);
  real infected = p[1] * inv_logit(seed_centre + seed_sd * u[7]);
  target += log_prior(u, kind, location, scale);
  target += filter_log_likelihood([p[1] - infected, infected, 0]', cholera_betas(u, p, harmonics), p, exp(u[14]),
                                  exp(u[15]), inv_logit(u[9]), exp(-u[10]), inv_logit(u[11]), 3, counts, seen,
                                  restarts, widths, inputs, steps, nodes, log_weights);
}
