// One parameter of each kind that Stan can transform. Most have a known mean.
data {
  real shape;
}
transformed data {
  real top = uniform_rng(2, 3);
}
parameters {
  real<lower=0> rate;
  real<lower=0, upper=rate> below;
  real<lower=1, upper=top> between;
  real<offset=3, multiplier=rate> shifted;
  ordered[2] cuts;
  array[2] simplex[3] share;
  sum_to_zero_vector[3] effect;
  cholesky_factor_corr[3] root;
  cholesky_factor_cov[2] factor;
  corr_matrix[2] correlation;
  cov_matrix[2] covariance;
  unit_vector[3] direction;
  complex z;
  tuple(real<lower=0>, vector[2]) pair;
  vector[0] nothing;
}
model {
  rate ~ gamma(shape, 10);
  below ~ uniform(0, rate);
  shifted ~ normal(3, rate);
  cuts ~ std_normal();
  for (i in 1 : 2) share[i] ~ dirichlet([2, 3, 5]');
  effect ~ std_normal();
  root ~ lkj_corr_cholesky(4);
  factor ~ wishart_cholesky(10, identity_matrix(2));
  correlation ~ lkj_corr(4);
  covariance ~ wishart(10, identity_matrix(2));
  target += direction[1];
  [get_real(z), get_imag(z)] ~ normal(1, 1);
  pair.1 ~ gamma(5, 1);
  pair.2 ~ std_normal();
}
generated quantities {
  int large = rate > 2;
}
