// D3 of Fung et al., with centred mass. Each ewe's effects are built from standard normal values.
data {
  int ewes, ns, nb, ng, nh;
  array[ns] int ys;
  array[nb] int yb, ib;
  array[ng] int ig;
  vector[ng] yg;
  vector[nh] yh;
  matrix[ns, 1] zs;
  matrix[nb, 1] zb;
  matrix[ng, 1] zg;
  matrix[nh, 1] zh;
}
parameters {
  vector[4] a, b;
  real<lower=0> sd_g, sd_h, theta_g, theta_b;
  real<lower=-1, upper=1> psi;
  vector[ewes] u, v;
}
model {
  vector[ewes] breeding = a[2] + theta_b * psi * u + theta_b * sqrt(1 - psi ^ 2) * v;
  a ~ normal(0, 10);
  b ~ normal(0, 10);
  [sd_g, theta_g] ~ normal(0, 1.0 / 3);
  sd_h ~ normal(0, 0.5);
  theta_b ~ normal(0, 2);
  u ~ std_normal();
  v ~ std_normal();
  ys ~ bernoulli_logit_glm(zs, a[1], b[1:1]);
  yb ~ bernoulli_logit_glm(zb, breeding[ib], b[2:2]);
  yg ~ normal_id_glm(zg, a[3] + theta_g * u[ig], b[3:3], sd_g);
  yh ~ normal_id_glm(zh, a[4], b[4:4], sd_h);
}
