// The functions, data and constants of every program. Each log density is normalised in full, so that its
// integral over the parameters is the marginal likelihood.
functions {
  /* Paths are sampled in standardised coordinates. Along each direction of a basis, the data give a path the
     precision guide[, 1] and the precision times mean guide[, 2], and the prior gives it the precision
     guide[, 3] / scale^2. Dividing out the Gaussian that these imply removes the funnel between a path and its
     scale, in small populations and large ones alike. Whatever the guide, it is only a change of coordinates. */
  vector path_variance(matrix guide, real log_scale) {
    return inv(col(guide, 1) + col(guide, 3) * exp(-2 * log_scale));
  }

  /* The log determinant of a small positive definite matrix, given by its columns end to end.
     The built-in function needs Stan's autodiff tape, which stanli gives only to its own threads: called from
     any other, it crashes the process. Matrix decompositions are best kept out of these programs. */
  real small_log_determinant(vector entries, int n) {
    vector[n * n] rest = entries;
    real total = 0;
    for (k in 1:n) {
      real pivot = rest[(k - 1) * n + k];
      total += log(pivot);
      for (i in (k + 1):n) {
        for (j in (k + 1):n) {
          rest[(j - 1) * n + i] -= rest[(k - 1) * n + i] * rest[(j - 1) * n + k] / pivot;
        }
      }
    }
    return total;
  }

  /* Negative binomial deaths, up to lgamma(deaths + 1). The sum over cells of lgamma(deaths + dispersion)
     is taken by a quadrature rule built for these counts, which is exact to rounding with a few nodes. */
  real negative_binomial_kernel(vector deaths, vector log_mean, real log_dispersion,
                                vector nodes, vector node_weights) {
    real dispersion = exp(log_dispersion);
    vector[rows(deaths)] log_ratio = log_mean - log_dispersion;
    vector[rows(deaths)] growth = log1p(exp(log_ratio));
    return dot_product(deaths, log_ratio) - dot_product(deaths, growth) - dispersion * sum(growth)
           + dot_product(node_weights, lgamma(nodes + dispersion) - lgamma(dispersion));
  }
}
data {
  // The observed cells. Deaths are real numbers, because published counts are often fractional.
  int<lower=1> n_ages;
  int<lower=3> n_years;
  int<lower=1> n_cells;
  array[n_cells] int<lower=1, upper=n_ages> age;
  array[n_cells] int<lower=1, upper=n_years> year;
  vector<lower=0>[n_cells] deaths;
  vector[n_cells] log_exposure;

  int<lower=0, upper=1> overdispersed;
  int<lower=0> n_nodes;
  vector[n_nodes] nodes;
  vector[n_nodes] node_weights;

  // Period indexes: a straight line, and a path about it that has no level and no trend.
  int<lower=1> n_factors;
  array[n_factors] vector[n_cells] age_term;  // each index's fixed loading, from the model's Terms
  vector[n_years] centred_year;
  array[n_factors] matrix[n_years, n_years - 2] period_basis;
  array[n_factors] matrix[n_years - 2, n_years] period_dual;  // the left inverse of the basis
  array[n_factors] matrix[n_years - 2, 3] period_guide;

  // Cohort effects. An open age group holds many cohorts, and points to an extra effect of zero.
  int<lower=0> n_cohorts;
  int<lower=0> n_constraints;
  array[n_cells] int<lower=1, upper=n_cohorts + 1> cohort;
  matrix[n_cohorts, n_cohorts - n_constraints] cohort_basis;
  matrix[n_cohorts - n_constraints, 3] cohort_guide;
  matrix[n_constraints * n_constraints, n_cohorts] constraint_lags;

  // Orthonormal directions that sum to zero over the ages.
  matrix[n_ages, n_ages - 1] loading_basis;

  // The constant part of the log Jacobian from the sampling coordinates to the paths.
  real log_volume;

  int<lower=0> n_levels;
  vector[n_levels] level_mean;
  vector<lower=0>[n_levels] level_sd;
  real<lower=0> loading_sd;
  vector[n_factors] drift_mean;
  vector<lower=0>[n_factors] drift_sd;
  vector<lower=0>[n_factors] period_scale_median;
  real<lower=0> correlation_shape;
  real<lower=0> cohort_scale_median;
  real<lower=0, upper=1> persistence_median;
  real<lower=0> persistence_spread;
  real<lower=0> overdispersion_median;
  real<lower=0> scale_spread;
}
transformed data {
  real log_root_two_pi = 0.5 * log(2 * pi());
  real log_constant = log_volume - sum(lgamma(deaths + 1));
  int n_pairs = (n_factors * (n_factors - 1)) %/% 2;
  vector[n_cohorts] lag;
  for (c in 1:n_cohorts) {
    lag[c] = c - 1;
  }
}
