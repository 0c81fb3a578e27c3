// A regression with a known sd and flat priors, so the posterior mean is that of least squares.
data {
  int N;
  int K;
  matrix[N, K] x;
  vector[N] y;
  int<lower=0, upper=1> informed;
  tuple(real, real) prior;
}
parameters {
  real a;
  vector[K] b;
  // A diagnostic file calls the gradient of `a` by this name too.
  real g_a;
  simplex[1] only;
}
model {
  y ~ normal(a + x * b, 1);
  g_a ~ normal(informed * prior.1, prior.2);
}
generated quantities {
  real log_excess = log(fmax(g_a - prior.1, 0));
  real inverse_excess = 1 / fmax(g_a - prior.1, 0);
}
