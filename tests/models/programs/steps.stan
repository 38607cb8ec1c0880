// Each age has a level, and all share an index that walks with a drift.
data {
  int n_ages, n_years, n_cells, horizon;
  array[n_cells] int age, year;
  vector[n_cells] deaths, exposure;
}
parameters {
  vector[n_ages] level;
  sum_to_zero_vector[n_years] index;
  real drift;
  real<lower=0> scale;
}
model {
  vector[n_cells] log_mean = log(exposure) + level[age] + index[year];
  level ~ normal(-4, 2);
  drift ~ normal(0, 0.03);
  scale ~ lognormal(-4, 0.5);
  tail(index, n_years - 1) ~ normal(head(index, n_years - 1) + drift, scale);
  target += dot_product(deaths, log_mean) - sum(exp(log_mean));
}
generated quantities {
  matrix[n_ages, n_years] log_rate = rep_matrix(level, n_years) + rep_matrix(index', n_ages);
  vector[n_cells] log_lik;
  matrix[n_ages, horizon] future_log_rate;
  {
    vector[n_cells] log_mean = log(exposure) + level[age] + index[year];
    vector[horizon] moves = to_vector(normal_rng(rep_vector(drift, horizon), scale));
    log_lik = deaths .* log_mean - exp(log_mean) - lgamma(deaths + 1);
    future_log_rate = rep_matrix(level + index[n_years], horizon) + rep_matrix(cumulative_sum(moves)', n_ages);
  }
}
