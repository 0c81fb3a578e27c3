// Each entry's mean spells its indices. Every constant is kept, so the log evidence is 0.
data { real wall; }
parameters {
  array[2] vector[3] a;
  matrix[2, 3] m;
  array[2] matrix<lower=0>[2, 3] b;
  array[2, 2] real r;
  array[2, 3] tuple(real<lower=0>, vector[2]) t;
  real x;
}
model {
  for (i in 1:2) for (j in 1:3) {
    target += normal_lpdf([a[i, j], m[i, j]] | 10 * i + j, 0.5);
    for (k in 1:2) target += lognormal_lpdf(b[k, i, j] | 100 * k + 10 * i + j, 0.5);
    target += lognormal_lpdf(t[i, j].1 | 100 * i + 10 * j + 1, 0.5);
    for (k in 1:2) target += normal_lpdf(t[i, j].2[k] | 1000 * i + 100 * j + 20 + k, 0.5);
    if (j < 3) target += normal_lpdf(r[i, j] | 10 * i + j, 0.5);
  }
  if (x < wall) reject("past the wall");
  target += std_normal_lpdf(x);
}
