// After Grinsztajn et al. (2021). u holds the logarithms of beta, gamma and the overdispersion.
functions {
  vector sir(real t, vector y, real beta, real gamma, real population) {
    real infection = beta / population * y[1] * y[2];
    real recovery = gamma * y[2];
    return [-infection, infection - recovery, recovery]';
  }
}
data {
  int T;
  array[T] int counts;
  array[T] real times;
  real population, initial_I, rtol, atol;
  vector[3] location, scale, centre;
  matrix[3, 3] root;
}
parameters {
  vector[3] z;
}
model {
  vector[3] u = centre + root * z;
  vector[3] v = exp(u);
  array[T] vector[3] y = ode_rk45_tol(sir, [population - initial_I, initial_I, 0]', 0, times,
                                      rtol, atol, 10000, v[1], v[2], population);
  target += normal_lupdf(v[1:2] | location[1:2], scale[1:2]) - v[3] / scale[3] + sum(u);
  counts ~ neg_binomial_2(y[:, 2], 1 / v[3]);
}
